"""Check temperatures, fans, power supplies and voltages, from hwmon and the BMC, against the hardware's limits."""

from appliance.system.health.check import Reading, check
from appliance.system.health.probes import Probes
from appliance.system.health.sensor import Kind

TEMPERATURE = "temperature"


@check(TEMPERATURE, "Check the room's cooling, the fans and the vents. If it stays critical, the appliance shuts down.")
def temperature(probes: Probes) -> list[Reading]:
    """A sensor is past its upper warning or critical limit."""
    return probes.sensors(Kind.TEMPERATURE)


@check("fan", "Clear or replace that fan.")
def fan(probes: Probes) -> list[Reading]:
    """A fan is below its limit, or has failed."""
    return probes.sensors(Kind.FAN)


@check("power-supply", "Check that supply's mains cable; if it has power, replace the supply.")
def power_supply(probes: Probes) -> list[Reading]:
    """Warning: redundancy is lost, or failure is predicted. Critical: a supply has failed or has no mains."""
    return probes.sensors(Kind.POWER_SUPPLY)


@check("voltage", "Have the power supply and the board checked. If it is the battery, replace that.")
def voltage(probes: Probes) -> list[Reading]:
    """A rail is outside its warning or critical limits."""
    return probes.sensors(Kind.VOLTAGE)


@check("other-sensors", "Have that part checked or replaced. The BMC's event log tells more.")
def other_sensors(probes: Probes) -> list[Reading]:
    """The BMC reports a fault of a processor, a memory module, a drive bay or another part."""
    return probes.sensors(Kind.OTHER)

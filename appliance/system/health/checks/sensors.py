"""Check temperatures, fans, power supplies and voltages, from hwmon and the BMC, against the hardware's limits."""

from appliance.system.health.check import Reading, check
from appliance.system.health.probes import Look
from appliance.system.health.sensor import Kind

TEMPERATURE = "temperature"


@check(TEMPERATURE, "Check the room's cooling, the fans and the vents. If it stays critical, the appliance shuts down.")
def temperature(look: Look) -> list[Reading]:
    """A sensor is past its upper warning or critical limit."""
    return look.sensors(Kind.TEMPERATURE)


@check("fan", "Clear or replace that fan.")
def fan(look: Look) -> list[Reading]:
    """A fan is below its limit, or has failed."""
    return look.sensors(Kind.FAN)


@check("power-supply", "Check that supply's mains cable; if it has power, replace the supply.")
def power_supply(look: Look) -> list[Reading]:
    """Warning: redundancy is lost, or failure is predicted. Critical: a supply has failed or has no mains."""
    return look.sensors(Kind.POWER_SUPPLY)


@check("voltage", "Have the power supply and the board checked. If it is the battery, replace that.")
def voltage(look: Look) -> list[Reading]:
    """A rail is outside its warning or critical limits."""
    return look.sensors(Kind.VOLTAGE)

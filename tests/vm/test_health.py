"""Faults of the hardware, from the sensor to the console and the panel, and back."""

import pytest

from hw import bmc
from tests.vm import engineer
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

RELIABILITY_DEGRADED = 4


def states(guest):
    return {check["id"]: check["state"] for check in guest.terminal.run("health")["checks"]}


def wait_until_cleared(rack, panel, *names):
    rack.terminal.run("health")  # Reads the slow sensors now.
    until("the alarms clear", lambda: not any(map(rack.alarm, names)), 3)
    until("the panel has let them go", lambda: panel.leds[3] != "red" and "CRIT" not in panel.lines[0])
    for name in names:
        assert any(line.startswith(f"! cleared {name}") for line in rack.terminal.news)


def test_sensors_that_are_there_are_ok_and_the_others_unknown(rack):
    found = states(rack)
    present = ("disk-health", "disk-wear", "temperature", "fan", "power-supply", "voltage", "certificate", "update")
    assert [found[name] for name in present] == ["ok"] * len(present)
    assert (found["ecc"], found["raid"]) == ("unknown", "unknown")


def test_a_failing_nvme_data_disk_closes_the_gate(rack):
    def warn(bits):
        rack.qmp.execute(
            "qom-set", {"path": "/machine/peripheral/data", "property": "smart_critical_warning", "value": bits}
        )

    rack.modality.begin_study()
    assert rack.modality.store() == SUCCESS
    with rack.panel() as panel:
        warn(RELIABILITY_DEGRADED)
        engineer.read(panel, "CRIT disk-health", "nvme0n1")
        until("the gate's light is red", lambda: panel.leds[1] == panel.leds[3] == "red")
        status = rack.terminal.answer("status")
        assert "CRITICAL disk-health: nvme0n1 (serial data): its reliability" in status
        assert "closed: the data disk is failing" in status
        assert rack.modality.store() != SUCCESS
        rack.modality.assert_nothing_lost()
        until("the closed gate is an alarm too", lambda: rack.alarm("gate"), 3)

        warn(0)
        wait_until_cleared(rack, panel, "disk-health", "gate")
        assert rack.modality.store() == SUCCESS


def test_a_fan_failure_is_shown_acknowledged_at_the_panel_and_cleared(rack):
    with rack.panel() as panel:
        rack.bmc.sensors["FAN1"].value = 0
        engineer.read(panel, "CRIT fan", "FAN1: 0 RPM", "OK: acknowledge")
        assert panel.leds[3] == "red"
        assert "Clear or replace that fan." in rack.terminal.answer("alarm list")
        assert "! critical fan: FAN1: 0 RPM" in rack.terminal.news
        assert rack.terminal.run("log --level critical --grep 'alarm fan raised'")
        panel.press("enter")
        engineer.read(panel, "Acknowledged")
        assert rack.alarm("fan")["acknowledged_by"] == "front panel"

        rack.bmc.sensors["FAN1"].value = 4200
        wait_until_cleared(rack, panel, "fan")
    history = [event["change"] for event in rack.terminal.run("alarm history") if event["id"] == "fan"]
    assert history == ["raised", "acknowledged", "cleared"]


def test_overheating_that_passes_is_shown_and_cleared(rack):
    with rack.panel() as panel:
        rack.bmc.sensors["CPU Temp"].value = 85
        engineer.read(panel, "WARN temperature", "CPU Temp: 85 C")
        rack.bmc.sensors["CPU Temp"].value = 99
        engineer.read(panel, "CRIT temperature", "CPU Temp: 99 C")
        assert "CRITICAL temperature: CPU Temp: 99 C" in rack.terminal.answer("status")
        rack.bmc.sensors["CPU Temp"].value = 45
        wait_until_cleared(rack, panel, "temperature")


def test_a_failed_supply_is_found_by_its_discrete_sensors(rack):
    supply, redundancy = rack.bmc.sensors["Status 2"], rack.bmc.sensors["Redundancy"]
    supply.value, redundancy.value = bmc.PRESENT | bmc.FAILED, bmc.REDUNDANCY_LOST
    try:
        rack.terminal.run("health")  # Reads the slow sensors now.
        alarm = until("there is an alarm", lambda: rack.alarm("power-supply"))
    finally:
        supply.value, redundancy.value = bmc.PRESENT, bmc.REDUNDANT
    assert alarm["state"] == "critical"
    assert alarm["detail"] == "Status 2: Presence detected, Failure detected; Redundancy: Redundancy Lost"
    rack.terminal.run("health")
    until("the alarm clears", lambda: not rack.alarm("power-supply"), 3)


@pytest.mark.slow
def test_a_supply_without_mains_and_a_sagging_rail_are_found(rack):
    rack.bmc.sensors["PS1 Status"].value, rack.bmc.sensors["12V"].value = bmc.PRESENT | bmc.MAINS_LOST, 11
    found = states(rack)
    rack.bmc.sensors["PS1 Status"].value, rack.bmc.sensors["12V"].value = bmc.PRESENT, 12
    assert (found["power-supply"], found["voltage"]) == ("critical", "warning")
    with rack.panel() as panel:
        wait_until_cleared(rack, panel, "power-supply", "voltage")


@pytest.mark.slow
def test_overheating_that_persists_shuts_down_cleanly(rack):
    rack.terminal.run("set overheat_shutdown_s 20")
    rack.bmc.sensors["CPU Temp"].value = 99
    with rack.panel() as panel:
        engineer.read(panel, "Stopped")
        rack.wait_until_off("guest-shutdown")
    rack.bmc.sensors["CPU Temp"].value = 45
    rack.power_on()
    rack.resume()
    assert rack.terminal.run("audit --who appliance --grep 'the temperature has been critical'")
    rack.terminal.run("set overheat_shutdown_s 300")
    until("the alarm clears", lambda: not rack.alarm("temperature"), 3)

"""The hardware is a tree of files, as sysfs has it, or the output of the tool that asks it."""

from types import SimpleNamespace

import psutil
import pytest

from appliance.access.certificate_files import parse
from appliance.access.certificates import Certificates
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system.health import ipmi, smart
from appliance.system.health.check import checks
from appliance.system.health.monitor import examine
from appliance.system.health.probes import Probes
from tests.support.certificates import Identity

CHECKS = {check.id: check for check in checks()}


@pytest.fixture
def probes(tmp_path):
    directory = DataDirectory.open(tmp_path / "data")
    return Probes(directory, SettingsFile(directory.settings), dict, root=tmp_path)


def state(probes, name, folder="sys/class/hwmon/hwmon0", **files):
    (probes.root / folder).mkdir(parents=True, exist_ok=True)
    for file, value in files.items():
        (probes.root / folder / file).write_text(f"{value}\n")
    return examine(CHECKS[name], probes).state


@pytest.mark.parametrize(
    "name", ["temperature", "fan", "voltage", "power-supply", "ecc", "raid", "disk-health", "disk-wear"]
)
def test_a_sensor_that_is_absent_is_unknown(probes, name):
    assert state(probes, name) == "unknown"


def test_a_temperature_that_hovers_at_its_limit_does_not_flap(probes):
    state(probes, "temperature", temp1_max=80_000, temp1_crit=95_000)
    found = [state(probes, "temperature", temp1_input=1000 * c) for c in (79, 81, 79, 96, 94, 91, 78, 76)]
    assert found == ["ok", "warning", "warning", "critical", "critical", "warning", "warning", "ok"]


@pytest.mark.parametrize(
    ("name", "files", "expected"),
    [
        ("temperature", {"temp1_input": 45_000, "temp1_max": 0, "temp1_crit": 0}, "unknown"),
        ("temperature", {"temp1_input": 127_000, "temp1_crit": 100_000}, "unknown"),
        ("temperature", {"temp1_input": "", "temp1_crit": 100_000}, "unknown"),
        ("fan", {"fan1_input": 0}, "unknown"),
        ("fan", {"fan1_input": 0, "fan2_input": 2000}, "ok"),
        ("fan", {"fan1_input": 800, "fan1_min": 1000}, "warning"),
        ("fan", {"fan1_input": 0, "fan1_min": 1000}, "critical"),
        ("fan", {"fan1_input": 2000, "fan1_fault": 1}, "critical"),
        ("voltage", {"in0_input": 3300, "in0_min": 0, "in0_max": 0}, "unknown"),
        ("voltage", {"in0_input": 3300, "in0_min": 3100, "in0_max": 3500}, "ok"),
        ("voltage", {"in0_input": 3000, "in0_min": 3100, "in0_max": 3500}, "warning"),
        ("voltage", {"in0_input": 3900, "in0_max": 3500, "in0_crit": 3800}, "critical"),
    ],
)
def test_hwmon_is_judged_by_its_own_limits_where_they_are_set(probes, name, files, expected):
    assert state(probes, name, **files) == expected


def test_memory_and_load_pass_their_limits_and_come_back(probes, monkeypatch):
    def memory(percent):
        now = SimpleNamespace(percent=percent, available=(100 - percent) << 20, total=100 << 20)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: now)
        return state(probes, "memory")

    def load(per_core):
        monkeypatch.setattr(psutil, "getloadavg", lambda: (0, per_core * psutil.cpu_count(), 0))
        return state(probes, "load")

    course = ["ok", "warning", "critical", "critical", "warning", "ok"]
    assert [memory(percent) for percent in (90, 91, 98, 95, 88, 87)] == course
    assert [load(per_core) for per_core in (4, 4.5, 17, 15.5, 3.5, 3)] == course


def test_ecc_and_raid(probes):
    edac, md = "sys/devices/system/edac/mc/mc0", "sys/block/md127/md"
    counts = [(1, 0), (11, 0), (0, 1)]
    assert [state(probes, "ecc", edac, ce_count=ce, ue_count=ue) for ce, ue in counts] == ["ok", "warning", "critical"]
    arrays = [(0, "check", "1 / 9"), (1, "recover", "5 / 10"), (1, "recover", "delayed"), (1, "idle", "none")]
    found = [
        state(probes, "raid", md, degraded=n, sync_action=action, sync_completed=done) for n, action, done in arrays
    ]
    assert found == ["ok", "warning", "warning", "critical"]


@pytest.mark.parametrize(("action", "expected"), [("check", "warning"), ("repair", "ok"), ("resync", "ok")])
def test_mismatches_that_a_hosts_own_check_has_found(probes, action, expected):
    files = {"degraded": 0, "sync_action": "idle", "mismatch_cnt": 128, "last_sync_action": action}
    assert state(probes, "raid", "sys/block/md0/md", **files) == expected
    assert ("--action=repair /dev/md0" in examine(CHECKS["raid"], probes).advice) == (expected == "warning")


@pytest.mark.parametrize(("days", "expected"), [(3, "critical"), (30, "warning"), (90, "ok")])
@pytest.mark.integration
def test_a_certificate_warns_before_it_ends_and_can_be_replaced(probes, tmp_path, days, expected):
    assert state(probes, "certificate") == "unknown"
    store, ending = Certificates(probes.directory), Identity.make(tmp_path, "ending", days=days)
    store.adopt(parse("both", ending.key.read_bytes() + ending.certificate.read_bytes(), str))
    probes.forget()
    assert state(probes, "certificate") == expected
    store.trust(store.chain())
    store.make(["archive"])
    probes.forget()
    assert state(probes, "certificate") == ("ok" if expected == "ok" else "warning")


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("Inlet Temp | 04h | unc | 7.1 | 43 degrees C", ("temperature", "warning")),
        ("Inlet Temp | 04h | lcr | 7.1 | -8 degrees C", ("temperature", "warning")),
        ("FAN3 | 43h | ns | 29.3 | No Reading", ("fan", "unknown")),
        ("FAN3 | 43h | lnr | 29.3 | 0 RPM", ("fan", "critical")),
        ("Fan 1 | 06h | ok | 7.1 | 19.60 percent", ("fan", "ok")),
        ("Fan Redundancy | 75h | ok | 7.1 | Redundancy Lost", ("fan", "warning")),
        ("Status | 62h | ok | 10.1 | Presence detected, Failure detected", ("power supply", "critical")),
        ("Status | 62h | ok | 10.1 | Presence detected, Predictive failure", ("power supply", "warning")),
        ("Status | 62h | ok | 10.2 | ", ("power supply", "unknown")),
        ("Status | 62h | ok |  7.1 | Presence detected, Failure detected", ("power supply", "critical")),
        ("PS2 Status | 62h | ok | 21.2 | Transition to Critical from less severe", ("power supply", "critical")),
        ("PSU1_PWRGD | 62h | ok | 10.1 | State Asserted", ("power supply", "ok")),
        ("Fan 2 | 07h | ok |  7.1 | 19.60 percent, Transition to Degraded", ("fan", "warning")),
    ],
)
def test_the_bmcs_verdicts(row, expected):
    listing = f"Unable to send command\nIntrusion | 73h | ok | 7.1 | \n{row}\n"
    assert [(sensor.kind, sensor.verdict) for sensor in ipmi.parse(listing)] == [expected]


PASSED = {"smart_status": {"passed": True}}


def with_attribute(number, name, value=100, raw=0, when_failed="", prefailure=False):
    row = {"id": number, "name": name, "value": value, "when_failed": when_failed, "raw": {"value": raw}}
    return PASSED | {"ata_smart_attributes": {"table": [row | {"flags": {"prefailure": prefailure}}]}}


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        ({"smartctl": {"messages": [{"string": "Permission denied"}]}}, "unknown"),
        (PASSED, "ok"),
        ({"smart_status": {"passed": False}}, "critical"),
        (PASSED | {"ata_smart_attributes": {"table": [{"id": 197, "raw": {"value": 8}}]}}, "warning"),
        (PASSED | {"ata_smart_attributes": {"table": [{"id": 1, "raw": {"value": 99999}}]}}, "ok"),
        (with_attribute(198, "Host_Reads_GiB", raw=812), "ok"),
        (with_attribute(10, "Spin_Retry_Count", when_failed="now", prefailure=True), "critical"),
        (with_attribute(10, "Spin_Retry_Count", when_failed="past", prefailure=True), "warning"),
        (with_attribute(184, "End-to-End_Error", when_failed="now"), "warning"),
        (with_attribute(184, "End-to-End_Error", when_failed="now") | {"smart_status": {}}, "warning"),
        (with_attribute(190, "Airflow_Temperature_Cel", when_failed="now", prefailure=True), "warning"),
        (with_attribute(190, "Airflow_Temperature_Cel", when_failed="past"), "ok"),
        (PASSED | {"scsi_grown_defect_list": 3}, "warning"),
        # smartctl calls a disk that is merely hot failed, and that must not close the gate.
        ({"smart_status": {"passed": False}, "nvme_smart_health_information_log": {"critical_warning": 2}}, "warning"),
        ({"nvme_smart_health_information_log": {"critical_warning": 1}}, "critical"),
    ],
)
def test_a_disks_own_report(report, expected):
    assert smart.parse("sda", report).state == expected


@pytest.mark.parametrize(("used", "expected"), [(10, "ok"), (85, "warning"), (120, "critical")])
def test_flash_wear(probes, used, expected):
    log = {"nvme_smart_health_information_log": {"critical_warning": 0, "percentage_used": used}}
    probes.cached("smart", 60, lambda: [smart.parse("nvme0n1", log)])
    assert state(probes, "disk-wear") == expected


def statistics(**row):
    return {"ata_device_statistics": {"pages": [{"number": 7, "table": [{"offset": 8, **row}]}]}}


@pytest.mark.parametrize(
    ("report", "percent"),
    [
        (with_attribute(177, "Wear_Leveling_Count", 99) | statistics(value=0), 0),
        (with_attribute(177, "Wear_Leveling_Count", 12, raw=2640) | statistics(flags={"valid": False}), 88),
        (with_attribute(233, "Media_Wearout_Indicator", 1), 99),
        (with_attribute(231, "SSD_Life_Left", 94), 6),
        (with_attribute(202, "Percent_Lifetime_Remain", 15, raw=85), 85),
        (with_attribute(202, "Perc_Rated_Life_Used", 0, raw=130), 130),
        (with_attribute(177, "Wear_Range_Delta", 0), None),
        (with_attribute(231, "Temperature_Celsius", 35), None),
        (with_attribute(233, "Media_Wearout_Indicator", 200), None),
        (with_attribute(233, "Media_Wearout_Indicator", 1) | {"rotation_rate": 7200}, None),
        (PASSED | {"scsi_percentage_used_endurance_indicator": 7}, 7),
    ],
)
def test_wear_of_sata_and_sas_flash(report, percent):
    assert smart.parse("sda", report).wear_percent == percent

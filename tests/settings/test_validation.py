import json
import subprocess
import sys

import pytest

from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import provisioning
from tests.support.objects import image
from tests.support.settings import restore, tables, write_backup, write_settings
from tests.support.waiting import free_port

VIEWER = {"ae_title": "VIEWER", "host": "127.0.0.1", "port": 104}
LIMITS = {"low_water_percent": 90, "reserved_associations": 40, "tls_port": 104}
FAULTY = tables(
    LIMITS,
    stations=[VIEWER, {"ae_title": "*", "host": "127.0.0.1"}, {"ae_title": "CLINIC", "host": "*"}],
    routes=[{"stations": ["GONE"]}, {"stations": ["VIEWER"], "when": {"Modality": "ct,mr"}}],
    prefetch_rules=[{"stations": ["GONE", "VIEWER"]}],
    retention_rules=[{"keep": "1d", "when": {"Modality": "ct"}}],
    compression_rules=[{"method": "jpeg-lossy", "when": {"Modality": "'CT'"}}],
)
FAULTY["stations"]["3"]["restrict"] = {"PatientID": '"Secret"'}


def values(archive, *names):
    settings = archive.run("settings")
    return tuple(settings[name] for name in names)


def faults(archive):
    return [str(fault) for fault in archive.context().settings.faults()]


@pytest.mark.parametrize(("high", "low"), [(60, 50), (95, 90)])
@pytest.mark.parametrize("order", [list, reversed])
def test_the_water_marks_can_be_set_in_either_order_and_never_cross(idle, high, low, order):
    for name, value in order([("high_water_percent", high), ("low_water_percent", low)]):
        idle.run("set", name, value)
        assert faults(idle) == []
    assert values(idle, "high_water_percent", "low_water_percent") == (high, low)


def test_a_setting_that_gives_way_is_named(idle):
    assert "low_water_percent has gone from 70 to 60" in idle.run("set", "high_water_percent", 60)["note"]
    assert "max_associations has gone from 32 to 72" in idle.run("set", "reserved_associations", 40)["note"]
    assert "note" not in idle.run("set", "max_associations", 64)
    assert "reserved_associations has gone from 40 to 7" in idle.run("set", "moves_at_once", 8)["note"]
    assert values(idle, "max_associations", "moves_at_once", "reserved_associations") == (64, 8, 7)


def test_an_old_conflict_with_one_total_does_not_block_a_change_of_the_other(idle):
    write_settings(idle, tables({"reserved_associations": 40, "moves_at_once": 8}))
    idle.set(max_associations=16)
    assert (values(idle, "reserved_associations"), faults(idle)) == ((7,), [])


@pytest.mark.parametrize("first", ["extra_port", "tls_port", "web_port"])
def test_no_two_listeners_are_given_one_port(idle, first):
    idle.run("set", first, 11112)
    for second in {"extra_port", "tls_port", "web_port"} - {first}:
        assert "port 11112 is for" in idle.refuse("set", second, 11112)
    for port in (104, 4006) if first != "extra_port" else ():
        assert f"port {port} is for DICOM" in idle.refuse("set", first, port)
    assert values(idle, first) == (11112,)


def test_a_flag_of_serve_has_its_port_before_any_setting(idle):
    idle.set(extra_port=(port := free_port()))
    idle.start("--bind", "127.0.0.1", "--port", "0", "--tls-port", str(port))
    assert f"TLS is on 127.0.0.1:{port}" in idle.log
    assert f"port {port} is for DICOM over TLS (--tls-port), so extra_port cannot share it" in idle.log
    assert "--tls-port" in idle.refuse("set", "web_port", port)
    assert f"port {idle.port} is for DICOM" in idle.refuse("web", "enable", "--port", idle.port)


def test_two_flags_of_serve_with_one_port_are_named(idle):
    port = str(free_port())
    serve = [sys.executable, "-m", "appliance", "--data", idle.data, "serve", "--bind", "127.0.0.1"]
    ended = subprocess.run([*serve, "--port", port, "--tls-port", port], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, "so --tls-port cannot share it" in ended.stderr) == (1, True)


@pytest.mark.parametrize("command", ["route add VIEWER", "prefetch add", "retention add 1y", "compression add jpeg-ls"])
def test_every_kind_of_rule_reads_its_conditions_as_they_were_meant(idle, command):
    idle.run("station", "add", "VIEWER", "127.0.0.1", 104)
    rule = idle.run(*command.split(), "--when", "“modality=ct, mr”", "--when", "Study Date='21.12.2026'")
    assert rule["when"] == {"Modality": "CT\\MR", "StudyDate": "20261221"}
    assert "can never match" in idle.refuse(*command.split(), "--when", "PatientSex=x")
    assert idle.run(command.split()[0], "list") == [rule]


def test_a_restriction_is_read_in_the_same_way_and_a_doubt_is_noted(idle):
    added = idle.run("station", "add", "A", "*", "--restrict", "Modality=ct;mr", "--restrict", "InstitutionName=N,S")
    assert idle.run("station", "show", "A")["restrict"] == {"ModalitiesInStudy": "CT\\MR", "InstitutionName": "N,S"}
    assert "InstitutionName has to match whole" in added["note"]


def test_taking_away_a_key_that_a_rule_needs_is_warned_of(idle):
    idle.set(extra_query_keys="KVP")
    idle.run("compression", "add", "jpeg-ls", "--when", "KVP=120")
    assert "compression rule 1: to be tested" in idle.run("set", "extra_query_keys", "none")["note"]


def test_a_released_file_with_faults_loads_with_warnings_and_can_be_changed(idle):
    write_settings(idle, FAULTY)
    idle.start().store(image())
    (check,) = [one for one in idle.health() if one["id"] == "configuration"]
    named = ["low_water_percent", "max_associations", "tls_port", "route 1", "route 2", "prefetch rule 1"]
    for name in [*named, "retention rule 1", "compression rule 1", "station CLINIC"]:
        assert name in check["detail"]
        assert name in idle.log
    assert (check["state"], "Secret" in check["detail"] + idle.log) == ("warning", False)

    before = faults(idle)
    idle.set(min_free_mb=1, retention="on")
    idle.run("station", "edit", "CLINIC", "--host", "10.0.0.1")
    idle.run("route", "add", "VIEWER")
    assert faults(idle) == before
    idle.run("partition", "add", "CARDIO")
    assert [route["stations"] for route in idle.run("route", "list")] == [["GONE"], ["VIEWER"], ["VIEWER"]]
    assert "port 4006" in idle.refuse("set", "tls_port", 4006)
    idle.query_index("UPDATE instances SET received = '20000101000000.000000+0000'")
    assert idle.run("retention", "run", "--dry-run") == []


def test_a_restore_puts_right_what_is_safe_and_names_the_rest(idle, tmp_path):
    said = restore(idle, write_backup(tmp_path / "old.json", FAULTY))
    assert values(idle, *LIMITS) == (80, 31, 0)
    assert [(one["id"], one["when"]) for one in idle.run("route", "list")] == [(2, {"Modality": "CT\\MR"})]
    assert idle.run("prefetch", "list")[0]["stations"] == ["VIEWER"]
    assert idle.run("station", "show", "CLINIC")["restrict"] == {"PatientID": "Secret"}
    assert idle.run("retention", "list")[0]["when"] == {"Modality": "ct"}
    assert [fault.partition(":")[0] for fault in faults(idle)] == ["retention rule 1", "compression rule 1"]
    for name in [*LIMITS, "route 1 is suspended for GONE", "route 2", "retention rule 1", "compression rule 1"]:
        assert name in said


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (tables(retention_rules=[{"keep": "1y", "when": {"Modalty": "CT"}}]), "retention rule 1: Modalty is not in"),
        (tables(stations=[VIEWER, VIEWER | {"host": "10.0.0.1"}]), "VIEWER has a port at several hosts"),
    ],
)
def test_a_backup_whose_meaning_is_unclear_is_refused(idle, tmp_path, content, cause):
    assert cause in idle.refuse("settings", "restore", write_backup(tmp_path / "b", content), "--confirm", "restore")


def test_each_partition_is_checked_by_its_own_stations(idle, tmp_path):
    content = tables(stations=[VIEWER], partitions=[{"name": "cardio"}])
    content |= {f"cardio/{name}": rows for name, rows in tables({"ae_title": "CARDIO"}).items()}
    content["cardio/routes"] = {"1": {"stations": ["VIEWER"]}}
    assert "partition CARDIO: route 1 is suspended" in restore(idle, write_backup(tmp_path / "b", content))
    assert idle.run("route", "list", "--partition", "CARDIO") == []


def test_what_a_later_version_wrote_survives_edits_and_a_restore(idle, tmp_path):
    volume = {"id": "5f0c8a5e-6d0b-4c57-9b1e-2a7d3c41e9b6", "name": "V", "location": "/none", "later": 3}
    rows = {"stations": [VIEWER | {"later": 1}], "routes": [{"stations": ["VIEWER"], "later": 2}], "volumes": [volume]}
    write_settings(idle, content := tables(future=[{"later": 4}], **rows))
    idle.run("station", "edit", "VIEWER", "--port", "none", "--confirm", "clear the port")
    idle.run("station", "add", "VIEWER", "127.0.0.1", 104)
    stored = json.loads((idle.data / "settings.json").read_text())
    assert [row["later"] for name in (*rows, "future") for row in stored[name].values()] == [1, 2, 3, 4]
    restore(idle, write_backup(tmp_path / "b", {}))
    stored = json.loads((idle.data / "settings.json").read_text())
    assert (stored["volumes"], stored["future"]) == (content["volumes"], content["future"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[settings]\nlow_water_percent = 60\nhigh_water_percent = 50", "is above high_water_percent"),
        ("[settings]\nmax_associations = 4\nreserved_associations = 8", "is not below max_associations"),
        ("[settings]\ntls_port = 2762\nweb_port = 2762", "port 2762 is for DICOM over TLS"),
        ('[[stations]]\nae_title = "A"\nhost = "*"\nrestrict = {Modalty = "CT"}', "did you mean Modality"),
        ('[[stations]]\nae_title = "A"\nhost = "*"\nrestrict = {KVP = "120"}', "needs STUDY:KVP"),
    ],
)
def test_a_provisioning_file_is_checked_as_a_whole(text, cause):
    with pytest.raises(ApplianceError, match=cause):
        provisioning.parse("appliance.toml", text.encode())


def test_a_provisioning_file_may_name_its_settings_in_any_order(idle):
    text = "[settings]\nreserved_associations = 40\nmax_associations = 64\nhigh_water_percent = 50\n"
    text += '[[stations]]\nae_title = "A"\nhost = "*"\nrestrict = {Modality = ["ct", "mr"]}'
    provisioning.parse("appliance.toml", text.encode()).store(DataDirectory.open(idle.data))
    assert values(idle, "reserved_associations", "max_associations", "low_water_percent") == (40, 64, 50)
    assert (idle.run("station", "show", "A")["restrict"], faults(idle)) == ({"ModalitiesInStudy": "CT\\MR"}, [])

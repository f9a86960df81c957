import json
import tarfile

import pytest

from appliance.access.accounts import Accounts
from appliance.access.passwords import PasswordHash
from appliance.settings.data_directory.directory import DataDirectory
from tests.support.objects import BIG, CT, EXPLICIT, image, series
from tests.support.peer import ECHO
from tests.support.waiting import wait_for


@pytest.mark.parametrize(
    ("settings", "call", "reason", "cure"),
    [
        ({}, {"calling": "NEW CT"}, "not in the station table", "station adopt 'NEW CT'"),
        ({}, {"called": "PACS"}, "it called 'PACS'", "AE title on it to arm"),
        ({"min_free_mb": 10**12}, {}, "disk full", "status"),
        ({"disabled_transfer_syntaxes": "big-endian"}, {}, "do not take Explicit VR Big Endian", "station trace"),
    ],
)
def test_why_a_caller_was_refused(idle, settings, call, reason, cure):
    idle.set(**settings)
    idle.run("station", "add", "MODALITY", "127.0.0.1")
    assert "has not been refused" in idle.start().refuse("station", "why", "127.0.0.1")
    idle.peer((CT, [BIG]), **call).close()
    for caller in ("127.0.0.1", call.get("calling", "MODALITY").lower()):
        why = idle.run("station", "why", caller)
        assert reason in why["reason"]
        assert cure in why["cure"]


def test_a_trace_shows_each_proposal_and_its_answer(archive):
    assert "has not called" in archive.refuse("station", "trace", "CT9")
    with archive.peer(ECHO, (CT, [BIG, EXPLICIT]), (CT, ["1.2.3"] * 20), "1.2.840.10008.5.1.1.9", calling="CT9"):
        assert archive.run("station", "trace", "ct9")["ending"] == "still open"
    trace = archive.run("station", "trace", "CT9")
    assert (trace["implementation"], trace["their_max_pdu"], trace["ending"]) == (
        "1.2.3",
        16384,
        "released; requests: 0",
    )
    assert [one["answer"] for one in trace["contexts"][1:]] == [
        "accepted: Explicit VR Big Endian",
        "no syntax in common",
        "class not offered",
    ]
    assert (trace["contexts"][1]["sop_class"], trace["contexts"][2]["proposed"][-1]) == (
        "CT Image Storage",
        "and 8 more",
    )

    archive.peer(ECHO, calling="CT9", called="ELSE").close()
    assert archive.run("station", "trace", "CT9")["answer"].startswith("rejected: called title")


def test_the_log_is_filtered_and_a_title_cannot_forge_a_line(archive):
    archive.peer(ECHO, calling="A\nerror \x1b[2J", called="ELSE").close()
    archive.stop()
    (entry,) = archive.run("log", "--level", "warning", "--since", "1h")
    assert entry["message"].startswith("A?error ?[2J at 127.0.0.1: refused")
    assert [one["level"] for one in archive.run("log", "--grep", "IS LISTENING")] == ["info"]
    assert archive.run("log", "--lines", 1)[0]["message"].startswith("stopping")
    assert archive.run("log", "--source", "kernel") == []


def test_ping(idle):
    assert idle.run("ping", "127.0.0.1", "--count", 2)["answered"] == 2


def test_studies_are_searched_and_shown(archive):
    jane = series(3, PatientName="Müller^Jane", PatientID="J1", StudyDate="20261201", SpecificCharacterSet="ISO_IR 100")
    archive.store(*jane, image(PatientName="Other^One", Modality="MR", StudyDate="20250101", AccessionNumber="A7"))
    archive.stop()

    def found(*options):
        return [one["patient_id"] for one in archive.run("study", "list", *options)["studies"]]

    assert found() == ["P1", "J1"]
    for options in (("--name", "müller, j"), ("--name", "*jane"), ("--id", "J1"), ("--modality", "ct")):
        assert found(*options) == ["J1"]
    for days in ("2026-12-01", "20261201", "2026-01-01..", "2026-01-01..2026-12-31", "20260101-20261231"):
        assert found("--date", days) == ["J1"]
    assert (found("--accession", "A7"), found("--date", "..2025-06-30"), found("--id", "none")) == (["P1"], ["P1"], [])
    assert archive.run("study", "list", "--limit", 1)["more"] is True

    shown = archive.run("study", "show", jane[0].StudyInstanceUID)
    assert (shown["patient_name"], shown["instances"]) == ("Müller^Jane", 3)
    assert [(one["uid"], one["instances"]) for one in shown["series"]] == [(jane[0].SeriesInstanceUID, 3)]
    assert "no study *" in archive.refuse("study", "show", "*")


def test_a_support_bundle_holds_no_patient_data_and_no_secret(archive, tmp_path):
    password = PasswordHash.of("ten letters")
    Accounts(DataDirectory(archive.data)).add_first(password)
    patient = {"PatientName": "Zaphod^B", "PatientID": "ID-4711", "PatientBirthDate": "19530311"}
    (stored,) = archive.store(image(**patient))
    with archive.peer(CT) as peer:
        assert peer.store(image(8, SOPInstanceUID=stored.SOPInstanceUID, **patient)).Status
    archive.find("STUDY", **patient)
    archive.run("study", "list", "--name", "Zaphod")
    wait_for(lambda: archive.run("log", "--grep", "C111"))

    archive.run("support-bundle", tmp_path / "support.tar.gz")
    with tarfile.open(tmp_path / "support.tar.gz") as bundle:
        parts = {member.name.removeprefix("support/"): bundle.extractfile(member).read().decode() for member in bundle}
    assert stored.SOPInstanceUID in parts["log.txt"]
    assert json.loads(parts["settings.json"])["ae_title"] == "arm"
    assert "pydicom" in json.loads(parts["versions.json"])["packages"]
    assert {"health.json", "alarm-history.json", "station-list.json"} <= parts.keys()
    secrets = ("Zaphod", "ID-4711", "19530311", str(password).rpartition("$")[2])
    assert [secret for secret in secrets if secret in "".join(parts.values())] == []


def test_a_support_bundle_is_made_when_little_works(idle, tmp_path):
    idle.run("status")
    (idle.data / "settings.json").write_text("{")
    idle.run("support-bundle", tmp_path / "support.tar.gz")
    with tarfile.open(tmp_path / "support.tar.gz") as bundle:
        assert "cannot be used" in json.load(bundle.extractfile("support/settings.json"))["error"]

import pytest

from appliance.archive.workflow import worklist
from appliance.jobs.kinds import poll
from tests.support.waiting import free_port, wait_for

ORDER = ("PatientID=1", "PatientName=Doe^Jane", "AccessionNumber=A1", "Modality=CT")


def entries(archive):
    return {row["id"]: row for row in archive.run("worklist", "list")}


def test_adding_over_an_entry_says_what_has_changed_and_can_ask_first(idle):
    assert idle.run("worklist", "add", *ORDER, "PatientSex=F", "--ask") == {"id": 1}
    assert "this replaces entry 1" in idle.refuse("worklist", "add", *ORDER, "--ask")
    assert entries(idle)[1]["sex"] == "F"
    result = idle.run("worklist", "add", *ORDER)
    assert (result["replaced"], result["changes"]) == (True, [{"what": "PatientSex", "before": "F", "after": "none"}])
    assert "replaced entry 1" in result["note"]
    assert idle.run("worklist", "add", *ORDER)["changes"] == []


def test_an_edit_changes_only_what_is_named(idle):
    idle.run("worklist", "add", *ORDER, "PatientSex=F")
    before = entries(idle)[1]
    result = idle.run("worklist", "edit", 1, "ScheduledProcedureStepStartDate=21.12.2099 14:30", "PatientSex=")
    assert len(result["changes"]) == 3
    assert entries(idle) == {1: before | {"date": "20991221", "time": "143000", "sex": ""}}
    assert idle.run("worklist", "edit", 1, "Modality=ct")["changes"] == []
    assert idle.run("worklist", "add", *ORDER)["id"] == 1


def test_an_edited_entry_is_known_by_its_new_patient_and_order(idle):
    idle.run("worklist", "add", *ORDER)
    idle.run("worklist", "edit", 1, "PatientID=2")
    assert idle.run("worklist", "add", *ORDER) == {"id": 2}
    assert idle.run("worklist", "add", *ORDER, "PatientID=2")["id"] == 1
    assert "entry 1 is for that patient" in idle.refuse("worklist", "edit", 2, "PatientID=2")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("2 Modality=MR", "no entry 2"),
        ("1 PatientID= PatientName=", "neither a PatientID nor a PatientName"),
        ("1 Surname=Roe", "give it whole"),
        ("1 CodeValue=P1", "belongs in a sequence"),
        ("1 Modalty=MR", "did you mean Modality"),
        ("1 PatientBirthDate=2970-01-01", "future"),
    ],
)
def test_a_wrong_edit_is_named_and_changes_nothing(idle, words, cause):
    idle.run("worklist", "add", *ORDER)
    before = entries(idle)
    assert cause in idle.refuse("worklist", "edit", *words.split())
    assert entries(idle) == before


def test_nothing_is_promised_of_an_entry_that_its_source_will_bring_back(idle):
    idle.run("station", "add", "RIS", "127.0.0.1", 104, "--worklist-source")
    with idle.context().volume() as volume, volume.partition().changing() as db:
        worklist.put(db, [{"PatientID": "1"}, {"PatientID": "2"}], "RIS")
    assert "copy from RIS" in idle.refuse("worklist", "edit", 1, "Modality=MR")
    assert "comes back within 60 s if RIS still has it" in idle.run("worklist", "remove", 1)
    idle.run("station", "edit", "RIS", "--no-worklist-source")
    assert idle.run("worklist", "remove", 2) == "Entry 2 is removed."


def test_a_poll_that_was_queued_does_not_ask_a_station_that_has_ceased_to_be_a_source(idle):
    idle.run("station", "add", "RIS", "127.0.0.1", free_port())
    with idle.context().volume() as volume, volume.partition().changing() as db:
        poll.add(db, "RIS")
    idle.start()
    wait_for(lambda: idle.run("job", "list")[0]["state"] == "done")


def test_what_is_mended_is_said(idle):
    assert "MRI was taken as MR" in idle.run("worklist", "add", "MRN=1", "Modality=mri")["note"]
    assert "99LOCAL" in idle.run("worklist", "edit", 1, "RequestedProcedureCodeSequence.CodeValue=P1")["note"]
    assert "no CodeValue" in idle.refuse("worklist", "edit", 1, "RequestedProcedureCodeSequence.CodeValue=")

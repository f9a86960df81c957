from datetime import date, timedelta

import pytest

from appliance.archive.database import index
from appliance.archive.workflow import worklist
from tests.support.objects import data_set, new_uid
from tests.support.workflow import MPPS, calling, query_worklist

SCHEDULE = """\
PatientID,PatientName,AccessionNumber,Modality,ScheduledStationAETitle,ScheduledProcedureStepStartDate,ScheduledProcedureStepStartTime,PatientWeight
001,Müller^Anna,A1,CT,CT1,2099-01-01,23:00,61.5
002,Łoś^Jan,A2,CT,CT1\\CT2,2099-01-02,07:00,
003,山田^太郎,A3,MR,MR1,2099-01-02,12:00,
"""


@pytest.fixture
def scheduled(archive, tmp_path):
    (tmp_path / "day.csv").write_text(SCHEDULE)
    assert archive.run("worklist", "import", tmp_path / "day.csv")["added"] == 3
    return archive


def test_the_matching_keys(scheduled):
    def found(step=None, **keys):
        return [one.PatientID for one in query_worklist(scheduled, step, **keys)]

    day, time = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
    assert found() == found({}) == found({"Modality": ""}, QueryRetrieveLevel="STUDY") == ["001", "002", "003"]
    assert found({"Modality": "CT", "ScheduledStationAETitle": "CT2"}) == ["002"]
    assert found({day: "20990102"}) == ["002", "003"]
    assert found({day: "20990101-20990102", time: "2200-0800"}) == ["001", "002"]
    assert found({"ScheduledPerformingPhysicianName": "X*"}) == []
    assert found(SpecificCharacterSet="ISO_IR 100", PatientName="MÜL*") == found(AccessionNumber="A1") == ["001"]
    assert query_worklist(scheduled, cancel=True) == []


def test_every_key_is_answered_and_those_of_type_1_have_values(scheduled):
    keys = dict.fromkeys(("StudyInstanceUID", "RequestedProcedureID", "PatientWeight", "PatientSize", "StudyDate"), "")
    (answer,) = query_worklist(
        scheduled,
        {"ScheduledProcedureStepID": "", "PreMedication": ""},
        PatientID="001",
        ReferencedStudySequence=[],
        **keys,
    )
    assert (answer.RequestedProcedureID, answer.PatientWeight, answer.PatientSize, answer.StudyDate) == (
        "A1",
        61.5,
        None,
        "",
    )
    (step,) = answer.ScheduledProcedureStepSequence
    assert (answer.StudyInstanceUID.is_valid, bool(step.ScheduledProcedureStepID), len(step)) == (True, True, 2)
    assert answer.ReferencedStudySequence == []


@pytest.mark.parametrize(
    ("charset", "names"),
    [
        (None, ["Müller^Anna", "Łoś^Jan", "山田^太郎"]),
        ("ISO_IR 100", ["Müller^Anna", "?os^Jan", "??^??"]),
        ("ISO_IR 101", ["Müller^Anna", "Łoś^Jan", "??^??"]),
        ("\\ISO 2022 IR 87", ["Muller^Anna", "?os^Jan", "山田^太郎"]),
    ],
)
def test_a_station_gets_its_own_character_set(scheduled, charset, names):
    scheduled.run("station", "add", "OLD", "127.0.0.1", *(["--worklist-charset", charset] if charset else []))
    assert [str(one.PatientName) for one in query_worklist(scheduled, calling="OLD", PatientName="")] == names


def test_a_performed_step_updates_its_entry_and_a_new_import_keeps_that(scheduled, tmp_path):
    def statuses():
        return [one["status"] for one in scheduled.run("worklist", "list")]

    (entry,) = query_worklist(scheduled, {}, PatientID="001", StudyInstanceUID="")
    step_id = entry.ScheduledProcedureStepSequence[0].ScheduledProcedureStepID
    link = data_set(StudyInstanceUID=entry.StudyInstanceUID, ScheduledProcedureStepID=step_id)
    with calling(scheduled.port, MPPS) as association:
        begun = data_set(PerformedProcedureStepStatus="IN PROGRESS", ScheduledStepAttributesSequence=[link])
        association.send_n_create(begun, MPPS, uid := new_uid())
        assert statuses() == ["STARTED", "SCHEDULED", "SCHEDULED"]
        association.send_n_set(data_set(PerformedProcedureStepStatus="COMPLETED"), MPPS, uid)
    (tmp_path / "day.csv").write_text(SCHEDULE.replace("12:00", "13:00"))
    assert scheduled.run("worklist", "import", tmp_path / "day.csv") == {"added": 0, "updated": 3, "notes": []}
    assert [one.PatientID for one in query_worklist(scheduled)] == ["002", "003"]
    (done,) = query_worklist(scheduled, {"ScheduledProcedureStepStatus": "COMPLETED"}, StudyInstanceUID="")
    assert done.StudyInstanceUID == entry.StudyInstanceUID


def test_an_entry_is_added_and_removed_by_command_and_no_name_is_recorded(archive):
    assert "did you mean Modality" in archive.refuse("worklist", "add", "PatientID=1", "Modalty=CT")
    assert "Jane" in archive.refuse("worklist", "add", "PatientName=Doe", "Jane")
    assert "century" in archive.refuse("worklist", "add", "PatientID=4711", "PatientBirthDate=13.02.61")
    number = archive.run("worklist", "add", "patientname=Doe, Jane", "PatientID=4711", "Modality=ct")["id"]
    (answer,) = query_worklist(
        archive, {"Modality": "CT", "ScheduledProcedureStepStartDate": f"{date.today():%Y%m%d}"}, PatientName=""
    )
    assert answer.PatientName == "Doe^Jane"
    archive.run("worklist", "remove", number)
    assert query_worklist(archive) == []
    recorded = str([(one["what"], one["outcome"]) for one in archive.run("audit")]) + archive.log.replace(
        str(archive.port), ""
    )
    assert [word for word in ("Doe", "Jane", "4711", "13.02") if word in recorded] == []


def test_an_entry_expires_after_its_start_and_not_before_it_has_been_there_a_while(tmp_path):
    db, today = index.create(tmp_path / "index.sqlite"), date.today()
    starts = {"past": today - timedelta(400), "soon": today + timedelta(30)}
    worklist.put(
        db,
        [
            {"PatientID": name, worklist.STEPS: [{"ScheduledProcedureStepStartDate": f"{day:%Y%m%d}"}]}
            for name, day in starts.items()
        ],
    )
    for days, left in ((7, ["past", "soon"]), (8, ["soon"]), (37, ["soon"]), (38, [])):
        worklist.expire(db, today + timedelta(days), 7)
        assert [one.attributes["PatientID"] for one in worklist.current(db, today, 7)] == left

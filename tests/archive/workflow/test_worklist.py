"""What becomes of an entry that is given again, edited or performed, and what modalities are then offered."""

import json
from contextlib import closing
from datetime import date, timedelta

import pytest

from appliance.archive.attributes.matching import Rules
from appliance.archive.database import index
from appliance.archive.workflow import offers, worklist
from appliance.archive.workflow.entries import START_DATE, START_TIME, STATION, STATUS, STEP_ID, step_of, with_values

TODAY, YESTERDAY = (f"{date.today() - timedelta(days):%Y%m%d}" for days in (0, 1))
ORDER = {"PatientID": "1", "AccessionNumber": "A1", "StudyInstanceUID": "1.2.3", "Modality": "CT", START_DATE: TODAY}


@pytest.fixture
def db(tmp_path):
    with closing(index.create(tmp_path / "index.sqlite")) as made:
        yield made


def put(db, *changes, source="", told=None):
    worklist.put(db, [with_values({}, ORDER | one) for one in changes], source, told)


def perform(db, progress, scheduled=(), **performed):
    worklist.note_progress(db, {"StudyInstanceUID": "1.2.3", **dict(scheduled)}, "1", progress, performed)


def statuses(db):
    return [one.step[STATUS] for one in worklist.current(db, date.today(), 7)]


def offered(db, asked=(), caller="CT1"):
    query = offers.Query(with_values({}, dict(asked)), Rules(combine_date_time=True), caller)
    return [one | step_of(one) for one in query.answers(worklist.current(db, date.today(), 7))]


@pytest.mark.parametrize(
    ("scheduled", "asked", "answered"),
    [
        ({}, {STATION: "CT1", "Modality": "CT"}, {STATION: "CT1"}),
        ({}, {}, {STATION: "CT1", START_TIME: "000000"}),
        ({}, {STATION: "CT*"}, {STATION: "CT1"}),
        ({}, {STATION: "ROOM2"}, {STATION: "ROOM2"}),
        ({}, {STATION: "CT1", "Modality": "MR"}, None),
        ({STATION: "CT2"}, {STATION: "CT1"}, None),
        ({STATION: "ct1"}, {STATION: "CT1"}, {STATION: "CT1"}),
        ({"Modality": ""}, {"Modality": "US"}, {"Modality": "US"}),
        ({"Modality": ""}, {}, {"Modality": "OT"}),
        ({}, {START_TIME: "0700-1900"}, {START_TIME: "070000"}),
        ({}, {START_DATE: TODAY, START_TIME: "0700-1900"}, {START_TIME: "070000"}),
        ({}, {START_DATE: f"{YESTERDAY}-{TODAY}", START_TIME: "2200-0600"}, {START_TIME: "000000"}),
        ({}, {START_DATE: YESTERDAY, START_TIME: "0700-1900"}, None),
        ({START_TIME: "000000"}, {START_TIME: "0700-1900"}, None),
        ({START_TIME: "000000"}, {START_TIME: "-0100"}, {START_TIME: "000000"}),
        ({STATUS: "CANCELED"}, {}, None),
        ({STATUS: "DISCONTINUED"}, {}, None),
        ({STATUS: "cancelled"}, {STATUS: "CANCELED"}, {STATUS: "CANCELED"}),
    ],
)
def test_what_is_offered(db, scheduled, asked, answered):
    put(db, scheduled)
    assert [{key: one[key] for key in answered or ()} for one in offered(db, asked)] == ([answered] if answered else [])


@pytest.mark.parametrize("patient", ["PatientID", "PatientName"])
def test_no_type_1_key_is_empty(db, patient):
    worklist.put(db, [{patient: "X"}])
    keys = [STATION, START_DATE, START_TIME, "Modality", STEP_ID, "ScheduledProcedureStepDescription", "PatientID"]
    keys += ["RequestedProcedureID", "RequestedProcedureDescription", "StudyInstanceUID", "PatientName"]
    (answer,) = offered(db)
    assert [key for key in keys if not answer.get(key)] == []
    assert offered(db, {"PatientID": answer["PatientID"]}) == [answer]


def test_what_the_first_release_stored_is_offered_mended_and_is_replaced_when_given_again(db):
    made_up = {START_TIME: "000000", STEP_ID: "WL1", "RequestedProcedureID": "A1"}
    stored = with_values({}, ORDER | made_up | {"Modality": "MRI", "PatientName": "N" * 73, "PatientSize": "172"})
    identity = json.dumps(["1", "A1", "", "1.2.3", "", "MRI", "", ""]) + "#1"
    sql = "INSERT INTO worklist (source, identity, last_day, attributes) VALUES ('', ?, ?, ?)"
    db.execute(sql, (identity, TODAY, json.dumps(stored)))
    (answer,) = offered(db, {"Modality": "MR", START_TIME: "0700-1900"})
    assert (answer["PatientName"], answer["PatientSize"]) == ("N" * 64, "1.72")
    put(db, {"Modality": "MR"})
    assert len(statuses(db)) == 1
    worklist.edit(db, 1, {"PatientSex": "F"}, print, [])
    assert len(offered(db, {START_TIME: "0700-1900"})) == 1


@pytest.mark.parametrize("by_edit", [False, True])
@pytest.mark.parametrize(
    ("progress", "change", "status"),
    [
        ("DISCONTINUED", {START_DATE: "20990101"}, "SCHEDULED"),
        ("DISCONTINUED", {START_TIME: "1500"}, "SCHEDULED"),
        ("DISCONTINUED", {"PatientSex": "F"}, "DISCONTINUED"),
        ("STARTED", {START_DATE: "20990101"}, "SCHEDULED"),
        ("STARTED", {START_TIME: "1500"}, "STARTED"),
        ("STARTED", {STATUS: "CANCELED"}, "CANCELED"),
        ("COMPLETED", {START_DATE: "20990101"}, "SCHEDULED"),
        ("COMPLETED", {START_DATE: YESTERDAY}, "COMPLETED"),
    ],
)
def test_a_new_booking_overrules_what_a_step_has_said(db, by_edit, progress, change, status):
    put(db, {})
    perform(db, progress)
    if by_edit:
        worklist.edit(db, 1, change, print, [])
    else:
        put(db, change)
    assert statuses(db) == [status]


def test_an_edit_books_a_closed_entry_again_by_its_status_or_its_day(db):
    put(db, {}, {STEP_ID: "2", "StudyInstanceUID": "1.2.4", STATUS: "CANCELED"})
    perform(db, "COMPLETED")
    worklist.edit(db, 1, {STATUS: "SCHEDULED"}, print, [])
    worklist.edit(db, 2, {START_DATE: "20990101"}, print, [])
    assert statuses(db) == ["SCHEDULED", "SCHEDULED"]


def test_priors_are_fetched_for_a_canceled_order_only_once_it_is_booked_again(db):
    told = []
    for status, count in (("CANCELED", 0), ("SCHEDULED", 1), ("ARRIVED", 1)):
        put(db, {STATUS: status}, told=told.append)
        assert len(told) == count


@pytest.mark.parametrize(
    ("second", "scheduled", "performed", "done"),
    [
        ({"Modality": "MR"}, {}, {"Modality": "CT"}, [1]),
        ({"Modality": "MR"}, {"StudyInstanceUID": "9", "AccessionNumber": "A1"}, {"Modality": "MR"}, [2]),
        ({"Modality": "MR"}, {}, {"Modality": "US"}, []),
        ({"Modality": "MR"}, {}, {}, []),
        ({"Modality": "CR"}, {}, {"Modality": "DX"}, [2]),
        ({}, {}, {"Modality": "CT"}, []),
        ({}, {STEP_ID: "2"}, {"Modality": "CT"}, [2]),
        ({STATION: "CT2"}, {}, {"Modality": "CT", "PerformedStationAETitle": "CT2"}, [2]),
        ({START_DATE: "20990101"}, {}, {"PerformedProcedureStepStartDate": TODAY}, [1]),
        ({"StudyInstanceUID": "1.2.4", STEP_ID: "1"}, {"AccessionNumber": "A1", STEP_ID: "1"}, {}, [1]),
    ],
)
def test_a_performed_step_completes_only_its_own_entry(db, second, scheduled, performed, done):
    put(db, {STEP_ID: "1"}, {STEP_ID: "2"} | second)
    perform(db, "COMPLETED", scheduled, **performed)
    assert [number for number, status in enumerate(statuses(db), 1) if status == "COMPLETED"] == done


def test_each_sources_copy_is_completed_and_stays_so(db):
    put(db, {})
    put(db, {}, source="RIS")
    for progress in ("COMPLETED", "STARTED", "DISCONTINUED"):
        perform(db, progress)
    assert statuses(db) == ["COMPLETED", "COMPLETED"]

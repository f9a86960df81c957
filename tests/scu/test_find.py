"""Study Root queries to a station that has only Patient Root, and whose Patient IDs are not what they should be."""

from contextlib import contextmanager
from fnmatch import fnmatch

import pytest
from pynetdicom import evt

from appliance.scu.find import find
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError
from tests.support.objects import data_set
from tests.support.peer import PATIENT_FIND
from tests.support.workflow import listening

STUDIES = [
    {"PatientID": patient_id, "PatientName": name, "StudyInstanceUID": f"1.{number}"}
    for number, (patient_id, name) in enumerate([("A_1", "Ann"), ("AB1", "Bob"), ("7", "Cy"), ("7", "Di")], 1)
]


@contextmanager
def old_archive(studies=STUDIES, *, names_at_study_level, most_patients=None):
    """It keeps to the hierarchy, and takes `_` for a wildcard."""

    def on_find(event):
        asked = {one.keyword: str(one.value or "") for one in event.identifier}
        keys = ["PatientID", "PatientName"]
        if (level := asked["QueryRetrieveLevel"]) != "PATIENT":
            if not asked["PatientID"] or ("PatientName" in asked and not names_at_study_level):
                yield 0xA900, None
                return
            keys.append("StudyInstanceUID")
        keys = [key for key in keys if key in asked]
        found = [one for one in studies if all(fnmatch(one[key], asked[key].replace("_", "?") or "*") for key in keys)]
        for count, study in enumerate(found):
            if level == "PATIENT" and count == most_patients:
                yield 0xA700, None
                return
            yield 0xFF00, data_set(QueryRetrieveLevel=level, **{key: study[key] for key in keys})

    with listening(0, [PATIENT_FIND], [(evt.EVT_C_FIND, on_find)]) as server:
        station = Station("OLD", "127.0.0.1", server.server_address[1])

        def ask(level="STUDY", **keys):
            identifier = {"QueryRetrieveLevel": level, "StudyInstanceUID": "", "PatientName": "", "PatientID": ""}
            for answer in find(station, Settings(), identifier | keys, lambda: None):
                yield answer["StudyInstanceUID"], answer["PatientID"], answer.get("PatientName")

        yield ask


def test_each_study_comes_once_and_under_its_own_patient():
    with old_archive(names_at_study_level=True) as ask:
        assert list(ask()) == [(one["StudyInstanceUID"], one["PatientID"], one["PatientName"]) for one in STUDIES]
        assert list(ask(PatientName="D*")) == [("1.4", "7", "Di")]


def test_a_study_is_given_no_name_if_it_may_be_either_of_two_peoples():
    with old_archive(names_at_study_level=False) as ask:
        assert list(ask()) == [("1.1", "A_1", "Ann"), ("1.2", "AB1", "Bob"), ("1.3", "7", None), ("1.4", "7", None)]
        with pytest.raises(BrokenError, match="share a Patient ID"):
            next(ask(PatientName="Di"))


@pytest.mark.parametrize(("most", "keys"), [(3, {}), (1, {"PatientID": "7"}), (1, {"PatientName": "Cy"})])
def test_a_study_is_not_given_to_the_only_namesake_in_a_list_that_was_cut_short(most, keys):
    answers = []
    with old_archive(names_at_study_level=False, most_patients=most) as ask, pytest.raises(BrokenError):
        answers.extend(ask(**keys))
    assert ("1.4", "7", "Cy") not in answers


def test_the_patient_of_a_study_is_sought_among_all_if_the_station_does_not_tell():
    with old_archive(names_at_study_level=True) as ask:
        assert list(ask("SERIES", StudyInstanceUID="1.2")) == [("1.2", "AB1", "Bob")]
        assert list(ask("SERIES", StudyInstanceUID="1.9")) == []


@pytest.mark.parametrize("patient_id", ["", "A*"])
def test_a_patient_who_cannot_be_asked_for_fails_the_query_after_the_other_answers(patient_id):
    with old_archive([STUDIES[0] | {"PatientID": patient_id}, STUDIES[1]], names_at_study_level=True) as ask:
        answers = ask()
        assert next(answers) == ("1.2", "AB1", "Bob")
        with pytest.raises(BrokenError, match="no Patient ID"):
            next(answers)

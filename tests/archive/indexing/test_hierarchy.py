import pytest

from tests.support.corrections import people
from tests.support.objects import CT, EXPLICIT, image, new_uid, to_bytes
from tests.support.peer import PATIENT_FIND, PATIENT_GET


def conflicts(archive):
    return [(conflict["kind"], conflict["study_uids"]) for conflict in archive.run("conflicts")]


def get_patient(archive, **keys):
    with archive.peer(PATIENT_GET, CT, roles={CT: (0, 1)}) as peer:
        peer.get("PATIENT", **keys)
    return sorted(peer.received)


def test_people_without_a_patient_id_stay_apart_and_get_none(archive):
    archive.store(image(PatientID="", PatientName="Same"), image(PatientID=..., PatientName="Same"))
    assert people(archive) == [("", "Same", 1), ("", "Same", 1)]
    assert conflicts(archive) == []


def test_one_id_on_two_people_is_flagged_and_each_can_be_retrieved(archive):
    one, other = archive.store(image(PatientName="One"), image(PatientName="Other"))
    for _ in ("as stored", "after reindex"):
        assert people(archive) == [("P1", "One", 1), ("P1", "Other", 1)]
        assert conflicts(archive) == [
            ("one Patient ID on several people", sorted([one.StudyInstanceUID, other.StudyInstanceUID]))
        ]
        archive.run("reindex")
    assert get_patient(archive, PatientID="P1") == sorted(map(to_bytes, (one, other)))
    assert get_patient(archive, PatientID="P1", PatientName="Other") == [to_bytes(other)]
    assert archive.run("status")["identity_conflicts"] == 1


def test_one_study_under_two_ids_is_flagged_and_answers_twice(archive):
    study = new_uid()
    instances = archive.store(
        image(PatientID="A", StudyInstanceUID=study), image(PatientID="B", StudyInstanceUID=study)
    )
    assert sorted(answer.PatientID for answer in archive.find("STUDY", StudyInstanceUID=study, PatientID="")) == [
        "A",
        "B",
    ]
    assert conflicts(archive) == [("one study under several patients", [study])]
    assert len(archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=study)[1]) == 2
    assert get_patient(archive, PatientID="A") == [to_bytes(instances[0])]


def test_one_series_in_two_studies_is_flagged_and_each_study_keeps_its_own(archive):
    series = new_uid()
    one, other = archive.store(image(SeriesInstanceUID=series), image(SeriesInstanceUID=series))
    assert conflicts(archive) == [
        ("one series in several studies", sorted([one.StudyInstanceUID, other.StudyInstanceUID]))
    ]
    keys = {"StudyInstanceUID": other.StudyInstanceUID, "SeriesInstanceUID": series}
    assert archive.get(CT, [EXPLICIT], "SERIES", **keys)[1] == [to_bytes(other)]


@pytest.mark.parametrize(
    ("second", "people"),
    [
        ({"PatientName": "PHANTOM^ONE^^^"}, 1),
        ({"PatientBirthDate": "", "PatientSex": "O"}, 1),
        ({"PatientBirthDate": "19800102"}, 2),
        ({"PatientSex": "M"}, 2),
        ({"IssuerOfPatientID": "SOUTH"}, 2),
    ],
)
def test_only_a_contradiction_makes_a_second_patient(shared, second, people):
    first = {"PatientID": new_uid(), "PatientBirthDate": "19800101", "PatientSex": "F", "IssuerOfPatientID": "NORTH"}
    shared.store(image(**first), image(**first | second))
    assert len(shared.find("PATIENT", PATIENT_FIND, PatientID=first["PatientID"])) == people


def test_each_study_answers_with_its_own_demographics(archive):
    archive.store(image(PatientName="Phantom^One", PatientSex="F"), image(PatientName="PHANTOM^ONE"))
    answers = archive.find("STUDY", PatientName="", PatientSex="")
    assert [(str(one.PatientName), one.PatientSex) for one in answers] == [("PHANTOM^ONE", ""), ("Phantom^One", "F")]


@pytest.mark.parametrize(
    ("rule", "count"), [("none", 2), ("ID+name", 3), ("name,birth_date", 4), ("PatientName PatientBirthDate sex", 5)]
)
def test_the_rule_says_what_makes_one_patient_and_what_it_joins_is_listed(archive, rule, count):
    first = {"IssuerOfPatientID": "A", "PatientName": "One", "PatientBirthDate": "19500101", "PatientSex": "F"}
    others = {"IssuerOfPatientID": "B", "PatientName": "Two", "PatientBirthDate": "19600101", "PatientSex": "M"}
    archive.set(patient_identity=rule)
    archive.store(image(**first), *(image(**first | {key: value}) for key, value in others.items()))
    assert len(people(archive)) == count
    assert ("one patient with differing demographics" in dict(conflicts(archive))) == (count < 5)
    assert "reindex" in archive.run("set", "patient_identity", "name,birth_date,sex")["note"]
    archive.run("reindex")
    assert len(people(archive)) == 5

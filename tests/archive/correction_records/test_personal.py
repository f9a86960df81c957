"""A moved study keeps nothing of its first patient."""

import pytest

from appliance.archive.correction_records.personal import age_at_study
from tests.support.corrections import and_after_rebuilds, earlier_values, fetched
from tests.support.objects import CT, EXPLICIT, IMPLICIT, data_set, image, new_uid
from tests.support.volumes import assert_comes_back, migrate, uid_of

FIRST = {
    "PatientID": "A",
    "PatientName": "Alpha",
    "PatientBirthDate": "19500101",
    "PatientAge": "070Y",
    "PatientWeight": "91.5",
    "PatientAddress": "Secret Road 1",
    "PatientTelephoneNumbers": "Secret 2",
    "PatientBirthName": "Secret^Three",
    "Allergies": ["Secret iodine", "Secret latex"],
    "PregnancyStatus": 3,
    "AdmissionID": "Secret-4",
    "AdmittingDiagnosesDescription": "Secret fracture",
    "PatientInsurancePlanCodeSequence": [data_set(CodeValue="Secret-5")],
    "ReferencedPatientSequence": [data_set(ReferencedSOPInstanceUID="1.2.3")],
}
CLEARED = FIRST.keys() - {"PatientID", "PatientName", "PatientBirthDate", "PatientAge"}


def first(**more):
    instance = image(**FIRST | {"StudyDate": "20200601", "AnatomicalOrientationType": "BIPED"} | more)
    instance.add_new(0x00100043, "UN", b"Secret of a later edition ")
    return instance


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_every_attribute_of_the_first_patient_goes(archive, folder, syntax):
    folder.add_to(archive)
    study = archive.store(first())
    archive.store(image(PatientID="B", PatientName="Beta", PatientBirthDate="19900701"))
    archive.run("patient", "edit", "A", "PatientAddress=Secret Lane 6")
    made = archive.run("study", "move", uid_of(study), "B")
    assert made["measured"] == [
        {"attribute": "PatientAge", "value": "070Y", "note": "now 029Y"},
        {"attribute": "PatientWeight", "value": "91.5", "note": "cleared"},
    ]
    assert {"attribute": "PatientAddress", "from": "Secret Lane 6", "to": ""} in made["changes"]
    late = archive.store(first(StudyInstanceUID=uid_of(study), Occupation="Secret", PatientComments="Of Alpha"))
    migrate(archive, study)
    for _ in and_after_rebuilds(archive):
        (answer,) = archive.find(
            "STUDY", StudyInstanceUID=uid_of(study), PatientAge="", PatientWeight="", Occupation=""
        )
        assert (answer.PatientAge, answer.PatientWeight, answer.Occupation) == ("029Y", None, "")
        assert not any(
            b"Secret" in data for data in archive.get(CT, [syntax], "STUDY", StudyInstanceUID=uid_of(study))[1]
        )
        for got in fetched(archive, study, syntax):
            assert (got.PatientID, got.PatientAge, got.AnatomicalOrientationType) == ("B", "029Y", "BIPED")
            assert [key for key in (*CLEARED, "PatientComments") if got.get(key)] == []
            assert earlier_values(got)[-1]["PatientName"] == "Alpha"
    for number in (2, 1):
        archive.run("correction", "undo", number)
    assert_comes_back(archive, [*study, *late])


def test_a_weight_that_is_entered_again_after_a_move_stays(shared):
    study, target = shared.store(first(PatientID=new_uid())), shared.store(image(PatientID=new_uid()))
    shared.run("study", "move", uid_of(study), target[0].PatientID)
    shared.run("study", "edit", uid_of(study), "PatientWeight=91.5")
    (got,) = fetched(shared, study)
    assert (got.PatientWeight, got.PatientAge) == (91.5, "")


def test_a_move_to_the_same_patient_changes_nothing(shared):
    study = shared.store(first(PatientID=new_uid()))
    assert shared.run("study", "move", uid_of(study), study[0].PatientID)["id"] is None
    assert_comes_back(shared, study)


def test_a_study_goes_to_a_patient_who_is_not_stored(shared):
    study, words = shared.store(first(PatientID=new_uid())), ("PatientID=NEW", "PatientName=New")
    plain = shared.run("study", "edit", uid_of(study), *words)
    assert "--other-patient" in plain["note"]
    shared.run("correction", "undo", plain["id"])
    assert "needs that patient's" in shared.refuse("study", "edit", uid_of(study), words[0], "--other-patient")
    shared.run("study", "edit", uid_of(study), *words, "PatientWeight=60", "--other-patient")
    (got,) = fetched(shared, study)
    assert (got.PatientID, got.PatientBirthDate, got.PatientAddress, got.PatientWeight) == ("NEW", "", "", 60)


def test_the_age_follows_a_corrected_birth_date(shared):
    study = shared.store(first(PatientID=new_uid()))
    shared.run("patient", "edit", study[0].PatientID, "PatientBirthDate=1960-01-01")
    (got,) = fetched(shared, study)
    assert (got.PatientAge, got.PatientWeight) == ("060Y", 91.5)


@pytest.mark.parametrize(
    ("born", "age"),
    [
        ("19700601", "050Y"),
        ("19700602", "049Y"),
        ("20190602", "011M"),
        ("20200502", "030D"),
        ("20200601", "000D"),
        ("20200602", ""),
        ("1970.06.01", "050Y"),
        ("19700231", ""),
        ("", ""),
    ],
)
def test_the_age_at_a_study(born, age):
    assert age_at_study({"PatientBirthDate": born, "StudyDate": "20200601"}) == age


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("PatientBirthDate=2970-01-01", "in the future"),
        ("PatientBirthDate=0970-01-01", "before 1800"),
        ("PatientBirthDate=2021-01-01", "after the StudyDate"),
        ("StudyDate=2970-01-01", "in the future"),
        ("StudyDate=1940-01-01", "after the StudyDate"),
        ("PatientSize=172", "in metres"),
        ("PatientWeight=-70", "in kilograms"),
        ("PatientWeight=72000", "in kilograms"),
        ("PatientAge=450Y", "150 years"),
    ],
)
def test_a_value_that_cannot_be_true_is_refused(shared, value, message):
    study = shared.store(first(PatientID=new_uid()))
    assert message in shared.refuse("study", "edit", uid_of(study), value)
    assert shared.run("correction", "list", "--study", uid_of(study)) == []

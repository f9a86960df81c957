import pytest
from pydicom.sr.codedict import codes

from appliance.archive.workflow.entries import STEPS, step_of, with_values
from appliance.archive.workflow.entry_checks import checked, mended


def entry(key, text):
    return with_values({"PatientID": "1", "PatientName": "Doe"}, {key: text})


def value(found, key):
    return (found | step_of(found)).get(key)


@pytest.mark.parametrize("check", [checked, mended])
@pytest.mark.parametrize(
    ("key", "given", "meant", "is_noted"),
    [
        ("PatientSize", "172", "1.72", True),
        ("Modality", "MRI", "MR", True),
        ("Modality", "Ultrasound", "US", True),
        ("ScheduledProcedureStepStatus", "Cancelled", "CANCELED", True),
        ("ScheduledProcedureStepDescription", "Knee L\\R", "Knee L/R", True),
        ("MedicalAlerts", "Pacemaker\\Stent", "Pacemaker\\Stent", False),
        ("PatientComments", "L\\R", "L\\R", False),
        ("PatientName", "Doe^Jane^^^^^", "Doe^Jane", False),
        ("PatientName", f"{'A' * 64}={'山' * 64}", f"{'A' * 64}={'山' * 64}", False),
        ("PatientBirthDate", "1987.08.02", "19870802", False),
        ("ScheduledProcedureStepStartTime", "8:15", "081500", False),
        ("PatientWeight", "61,5", "61.5", False),
        ("PatientAge", "45y", "045Y", False),
        ("PatientSex", "U", None, False),
    ],
)
def test_what_can_mean_only_one_thing_is_mended(check, key, given, meant, is_noted):
    notes = []
    assert (value(check(entry(key, given), notes), key), bool(notes)) == (meant, is_noted)


@pytest.mark.parametrize(
    ("key", "given", "cause", "salvaged"),
    [
        ("PatientName", "N" * 73, "64 characters", "N" * 64),
        ("PatientName", "A^B^C^D^E^F", "five parts", "A^B^C^D^E"),
        ("PatientName", "Doe\\Roe", "one value", "Doe/Roe"),
        ("RequestedProcedureDescription", "D" * 65, "64 characters", "D" * 64),
        ("RequestedProcedureDescription", "Head\x07neck", "control character", "Head neck"),
        ("AccessionNumber", "7" * 17, "16 characters", None),
        ("Modality", "X-Ray", "DICOM's terms", "X_RAY"),
        ("ScheduledStationAETitle", "RÖNTGEN", "ASCII", None),
        ("Laterality", "L\\R", "one value", None),
        ("PatientSize", "68", "metres", None),
        ("PatientWeight", "3,500", "plain number", None),
        ("PatientWeight", "72000", "kilograms", None),
        ("PatientBirthDate", "19610230", "no such day", None),
        ("PatientBirthDate", "29610213", "future", None),
        ("ScheduledProcedureStepStartTime", "2561", "no such time", None),
        ("PregnancyStatus", "70000", "US", None),
        ("PregnancyStatus", "9", "4 for unknown", None),
        ("StudyInstanceUID", "1.2.03", "leading zeros", "1.2.03"),
        ("CodeValue", "P1", "belongs in a sequence", None),
        ("RequestedProcedureCodeSequence.CodeMeaning", "Head", "no CodeValue", None),
        ("ReferencedStudySequence.ReferencedSOPInstanceUID", "1.2.3", "needs both", None),
    ],
)
def test_a_fault_is_refused_or_else_removed_with_a_note_that_does_not_quote_it(key, given, cause, salvaged):
    with pytest.raises(ValueError, match=cause):
        checked(entry(key, given), [])
    notes = []
    assert value(mended(entry(key, given), notes), key.partition(".")[0]) == salvaged
    assert [cause in note and given not in note for note in notes] == [True]


@pytest.mark.parametrize("key", ["PatientID", "ScheduledProcedureStepID", "StudyInstanceUID"])
def test_identifiers_that_are_too_long_stay_apart_and_stay_the_same(key):
    one, again, other = (value(mended(entry(key, "7" * 64 + end), []), key) for end in "112")
    assert one == again != other
    assert value(checked(entry(key, one), []), key) == one


def test_an_entry_whose_day_cannot_be_read_gets_no_other():
    with pytest.raises(ValueError, match="is no date"):
        mended(entry("ScheduledProcedureStepStartDate", "20261341"), [])


def test_the_attributes_of_a_step_are_moved_into_it():
    assert checked({"PatientID": "1", "Modality": "CT"}, []) == {"PatientID": "1", STEPS: [{"Modality": "CT"}]}


def test_every_modality_that_pydicom_knows_is_taken():
    for code in codes.CID33.concepts.values():
        assert value(checked(entry("Modality", code.value), []), "Modality") == code.value

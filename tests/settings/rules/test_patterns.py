import pytest

from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.archive.attributes.matching import Rules, compile_keys
from appliance.archive.search.computed import COMPUTED
from appliance.errors import ApplianceError
from appliance.settings.rules import query_keys, rule_conditions
from appliance.settings.rules.rule_conditions import Subject


def read(condition, subject=Subject.ARRIVAL):
    return rule_conditions.read_one(*condition.split("=", 1), subject)


@pytest.mark.parametrize(
    ("condition", "matching", "other"),
    [
        ("Modality=ct", "CT", "MR"),
        *((f"Modality={typed}", "MR", "US") for typed in ("CT,MR", "ct; mr", "CT|MR", "CT MR", "CT or MR", "CT/MRI")),
        *((f"Modality={typed}", "MR", "US") for typed in ("CT \\ MR", "['CT', 'MR']", '"CT,MR"', "(CT|MR)", "=MR")),
        *((f"Modality={typed}", "MR", "US") for typed in ('"MR"', "'MR'", "“MR”", "„mr“", "\xa0MR ", "'CT'\\'MR'")),
        ("PatientSex=female", "F", "M"),
        ("BodyPartExamined=chest", "CHEST", "HEAD"),
        ("BodyPartExamined=Abdomen", "Abdomen", "HEAD"),
        ("ImageType=original, derived", "DERIVED\\SECONDARY", "MIXED"),
        ("StationName=CT 1,CT 2", "CT 2", "CT"),
        ("PatientID=7; 8", "8", "78"),
        ("InstitutionName=“North, East”", "North, East", "North"),
        ('InstitutionName="North", "South"', "South", "East"),
        ("PatientName='O'Neil*'", "O'Neil^Pat", "Neil"),
        ("SOPClassUID=CT Image Storage", "1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.4"),
        ("StudyInstanceUID=1.2, 1.3", "1.3", "1.4"),
        ("SeriesNumber=1,2", "2", "3"),
        ("KVP=100, 120", "120", "110"),
        ("PatientAge=45y", "045Y", "045M"),
        ("StudyDate=21.12.2026", "20261221", "20261222"),
        ("StudyDate=21 Dec 2026", "20261221", "20261222"),
        ("StudyDate=12/21/2026", "20261221", "20261222"),
        ("StudyDate=2026-1-5", "20260105", "20260501"),
        ("StudyDate=2024", "20240630", "20250101"),
        ("StudyDate=2024-02", "20240229", "20240301"),
        ("StudyDate=2020-2024", "20241231", "20250101"),
        ("StudyDate=2010-2012", "20110101", "20130101"),
        ("StudyDate=-2020", "19990101", "20210101"),
        ("StudyDate=2026-01-01 to 2026-03-31", "20260331", "20260401"),
        ("StudyDate=1.1.2026–31.3.2026", "20260331", "20260401"),
        ("StudyDate=2026-03-*", "20260331", "20260401"),
        ("StudyDate=20260101,20260301", "20260301", "20260201"),
        ("StudyTime=8:00-17:00", "1200", "0730"),
        ("StudyTime=10 pm - 6 am", "2300", "1200"),
        ("AcquisitionDateTime=21.12.2026", "20261221120000", "20261222120000"),
    ],
)
def test_a_condition_matches_what_its_writer_meant(condition, matching, other):
    keyword, pattern = read(condition)
    test = compile_keys({keyword: pattern}, Rules())
    assert (test({keyword: matching}), test({keyword: other})) == (True, False)
    assert read(f"{keyword}={pattern}") == (keyword, pattern)


@pytest.mark.parametrize(
    "condition",
    [
        *("Modality=CT\\MR", "Modality=*", "Modality=RT*", "StudyDescription=Head, neck", "PatientName=müller*"),
        *("StudyDate=2026-12-21", "StudyDate=20260101-", "StudyDate=-20260231", "StudyDate=2024*", "KVP=1,5"),
        *("StudyDate=2026-01-01-2026-03-31", "StudyTime=2200-0600", "CallingAETitle=new ct", "00091001=odd"),
        *("AcquisitionDateTime=2026-2027", "ImageComments=a\\b", "BodyPartExamined=L-SPINE"),
    ],
)
def test_a_condition_that_works_is_left_as_it_is(condition):
    assert "=".join(read(condition)) == condition


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ('Modality=""', "no value"),
        ("Modality=not CT", "expected modalities"),
        ("Modality=!CT", "a modality is a code"),
        ("Modality=CT,PatientSex=F", "two conditions"),
        ("PatientSex=x", "M, F or O"),
        ("StudyDate=01/02/2026", "either number could be the month"),
        ("StudyDate=20261301", "not a valid date"),
        ("StudyDate=20261231-20260101", "ends before it begins"),
        ("StudyTime=25:00", "not a valid time"),
        ("PatientAge=18-65", "cannot be a range"),
        ("KVP=>100", "plain number"),
        ("SOPClassUID=CT", "a UID is"),
        ("CallingAETitle=A_TITLE_THAT_IS_TOO_LONG", "16"),
        ("NumberOfStudyRelatedInstances=1", "not in an image"),
        ("Modalty=CT", "did you mean Modality"),
    ],
)
def test_a_condition_that_can_never_match_is_refused_with_the_cause(condition, cause):
    with pytest.raises(ApplianceError, match=cause):
        read(condition)


def test_the_validator_knows_the_keys_of_the_index():
    extra = ("IMAGE:KVP", "STUDY:InstitutionAddress")
    by_level = indexed_keys(extra).by_level
    assert query_keys.indexed(extra) == set().union(*by_level.values())
    assert query_keys.indexed(extra, ("PATIENT", "STUDY")) == by_level[Level.STUDY]
    assert query_keys.computed() == set().union(*COMPUTED.values())
    assert query_keys.computed(["STUDY"]) == COMPUTED[Level.STUDY].keys()

import pytest

from appliance.archive.attributes.matching import BadKeyError, Rules, compile_keys


@pytest.mark.parametrize(
    ("key", "wanted", "stored", "expected"),
    [
        ("PatientName", "Miller^Richard", "Miller^Richard^^^", True),
        ("PatientName", "Miller^Richard^^^", "Miller^Richard", True),
        ("PatientName", "Miller^*", "Miller", True),
        ("PatientName", "Miller^*", "Millerton", False),
        ("PatientName", "Miller", "Miller^Richard", False),
        ("PatientName", "王^小東", "Wang^XiaoDong=王^小東", True),
        ("PatientName", "wang^xiaodong", "Wang^XiaoDong=王^小東", True),
        ("PatientName", "=王^小?", "Wang^XiaoDong=王^小東", True),
        ("PatientName", "王^?", "Wang^XiaoDong=王^小東", False),
        ("PatientName", "Li=王^小東", "Wang^XiaoDong=王^小東", False),
        ("PatientName", "STRAUSS", "Strauß", True),
        ("PatientName", "Strau?", "Strauß", True),
        ("PatientName", "Mu\u0308ller", "MÜLLER", True),
        ("PatientName", "YILDIZ", "Yıldız", True),
        ("PatientID", "a_c%", "abcd", False),
        ("PatientID", "[ab]*", "a1", False),
        ("PatientID", "[ab].*", "[ab].1", True),
        ("PatientID", "abc", "ABC", False),
        ("PatientID", "*", "", True),
        ("PatientID", "?*", "", False),
        ("PatientID", "*a" * 40 + "*b", "a" * 5000, False),
        ("ImageType", "AXIAL", "ORIGINAL\\PRIMARY\\AXIAL", True),
        ("ImageComments", "a", "a\\b", False),
        ("StudyInstanceUID", "1.2\\1.3", "1.3", True),
        ("StudyInstanceUID", "1.2", "1.23", False),
        ("SeriesNumber", "7", "007", True),
        ("SliceLocation", "1.50", "1,5", True),
        ("StudyDate", "-20200101", "", False),
        ("StudyDate", "2020*", "2020.03.04", True),
        ("StudyTime", "1123", "112317.5", True),
        ("StudyTime", "2200-0600", "0130", True),
        ("StudyTime", "2200-0600", "1200", False),
        ("ObservationDateTime", "2020-2021", "20211231235959", True),
        ("ObservationDateTime", "20200101-0500-20200102", "20200101120000+0100", True),
        ("ObservationDateTime", "20200101-", "2020", True),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_key_matches_as_the_standard_says(key, wanted, stored, expected):
    assert compile_keys({key: wanted}, Rules())({key: stored}) is expected


@pytest.mark.parametrize("wanted", ["2020", "2020010", "20200101-20200102-20200103", "today"])
def test_a_date_that_is_none_is_refused(wanted):
    with pytest.raises(BadKeyError, match="StudyDate"):
        compile_keys({"StudyDate": wanted}, Rules())

import pytest
from pydicom import Dataset

from appliance.archive.search.computed import ARM_CREATOR
from tests.support.corpus import SPECIMENS
from tests.support.dicomweb import path_of
from tests.support.objects import data_set, image, new_uid, series


@pytest.fixture(scope="module")
def studies(service):
    """Three of one patient, oldest first. The last has two series."""
    ours = {"PatientID": "SEARCH", "PatientName": "Müller^Jörg", "SpecificCharacterSet": "ISO_IR 100"}
    request = [data_set(RequestedProcedureID="RP1", ScheduledProcedureStepID="S1", AccessionNumber="A")]
    last = ours | {"StudyDate": "20240303", "StudyTime": "0800", "StudyInstanceUID": new_uid()}
    made = [
        series(1, StudyDate="20240101", StudyTime="2300", Modality="MR", PatientAge="050Y", **ours),
        series(2, StudyDate="20240202", StudyTime="1200", Modality="US", RequestAttributesSequence=request, **ours),
        series(3, SeriesDescription="Thorax", **last) + series(1, Modality="PT", **last),
    ]
    service.archive.store(*(one for study in made for one in study))
    return made


def dates(service, **keys):
    answer = service.session.get(f"{service.url}/studies", params={"PatientID": "SEARCH"} | keys)
    assert answer.status_code in (200, 204), answer.text
    return [Dataset.from_json(one).StudyDate[4:6] for one in (answer.json() if answer.content else [])]


def test_dicomweb_client_finds_studies_series_and_instances(service, studies):
    first, client = studies[2][0], service.client
    study = Dataset.from_json(client.search_for_studies(search_filters={"PatientID": "SEARCH"})[0])
    assert (study.PatientName, study.ModalitiesInStudy, study.AccessionNumber) == ("Müller^Jörg", ["CT", "PT"], "")
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (2, 4)
    assert (study.RetrieveURL, study.InstanceAvailability) == (service.url + path_of(first, 1), "ONLINE")
    found = list(map(Dataset.from_json, client.search_for_series(first.StudyInstanceUID)))
    assert [(one.get("SeriesDescription"), one.NumberOfSeriesRelatedInstances) for one in found] == [
        ("Thorax", 3),
        (None, 1),
    ]
    found = list(map(Dataset.from_json, client.search_for_instances(first.StudyInstanceUID, first.SeriesInstanceUID)))
    assert [(one.RetrieveURL, one.Rows) for one in found] == [(service.url + path_of(i), 4) for i in studies[2][:3]]


@pytest.mark.parametrize(
    ("keys", "months"),
    [
        ({"StudyDate": "20240201-"}, ["03", "02"]),
        ({"00080020": "20240101"}, ["01"]),
        ({"studydate": "20240101"}, ["01"]),
        ({"StudyDate": "20240101-20240303", "StudyTime": "2200-0700"}, ["02", "01"]),
        ({"PatientName": "MÜLL*"}, ["03", "02", "01"]),
        ({"PatientName": "Müller"}, []),
        ({"ModalitiesInStudy": "MR,PT"}, ["03", "01"]),
        ({"ModalitiesInStudy": ["MR", "US"]}, ["02", "01"]),
        ({"SeriesDescription": "Tho*"}, ["03"]),
        ({"00400275.RequestedProcedureID": "RP1"}, ["02"]),
        ({"AccessionNumber": "' OR 1=1 --"}, []),
    ],
)
def test_matching_is_that_of_c_find(service, studies, keys, months):
    assert dates(service, **keys) == months


def test_uids_can_be_listed(service, studies):
    assert dates(service, StudyInstanceUID=",".join(one[0].StudyInstanceUID for one in studies[:2])) == ["02", "01"]


def test_pages_follow_each_other_and_say_what_remains(service, studies):
    pages = [dates(service, limit=2, offset=offset) for offset in (0, 2, 4)]
    assert pages == [["03", "02"], ["01"], []]
    assert "There are 2 additional" in service.get("/studies", PatientID="SEARCH", limit=1).headers["Warning"]
    assert "Warning" not in service.get("/studies", PatientID="SEARCH", limit=3).headers


def test_max_query_responses_bounds_a_page_but_not_within_a_study(service, studies):
    service.archive.set(max_query_responses=2)
    try:
        assert dates(service, limit=50) == ["03", "02"]
        assert len(service.search(f"{path_of(studies[2][0], 1)}/instances")) == 4
        assert len(service.client.search_for_studies(search_filters={"PatientID": "SEARCH"}, get_remaining=True)) == 3
    finally:
        service.archive.set(max_query_responses=200)


def test_includefield_adds_attributes_of_the_level_and_above(service, studies):
    def one(**options):
        return service.search("/studies", StudyInstanceUID=studies[0][0].StudyInstanceUID, **options)[0]

    assert "PatientAge" not in one()
    assert one(includefield="00101010,Rows").PatientAge == one(includefield="all").PatientAge == "050Y"
    assert "Rows" not in one(includefield=["Rows", "PatientAge"])
    path = f"{path_of(studies[1][0], 1)}/series"
    assert len(service.search(path)[0].RequestAttributesSequence[0]) == 2
    assert len(service.search(path, includefield="RequestAttributesSequence")[0].RequestAttributesSequence[0]) == 3


def test_a_private_key_and_an_icon_can_be_included(service, studies):
    keys = {"00870010": ARM_CREATOR, "includefield": "00871010,IconImageSequence"}
    answer = service.get(f"{path_of(studies[0][0], 2)}/instances", **keys)
    assert (answer.json()[0]["00871010"], answer.headers.get("Warning")) == ({"vr": "CS", "Value": ["DISK"]}, None)
    assert len(Dataset.from_json(answer.json()[0]).IconImageSequence[0].PixelData) == 16


def test_a_search_of_all_instances_has_the_levels_above(service, studies):
    (found,) = service.search("/instances", SOPInstanceUID=studies[0][0].SOPInstanceUID)
    assert (found.PatientID, found.Modality, found.InstanceNumber) == ("SEARCH", "MR", 1)


def test_a_japanese_name_is_found_and_given_in_its_three_groups(service):
    service.keep(SPECIMENS["chrH31.dcm"])
    (found,) = service.get("/studies", PatientName="山田*").json()
    groups = {"Alphabetic": "Yamada^Tarou", "Ideographic": "山田^太郎", "Phonetic": "やまだ^たろう"}
    assert found["00100010"] == {"vr": "PN", "Value": [groups]}


def test_answers_can_be_xml(service, studies):
    parts = service.parts("/studies", 'multipart/related; type="application/dicom+xml"', PatientID="SEARCH")
    assert ["<FamilyName>Müller</FamilyName>" in one.content.decode() for one in parts] == [True] * 3


def test_what_is_not_matched_is_owned_up_to(service, studies):
    answer = service.get("/studies", PatientID="SEARCH", fuzzymatching="true", KVP="120", **{"ü\r\nx": "1"})
    assert len(answer.json()) == 3
    assert "Only literal matching" in answer.headers["Warning"]
    assert answer.headers["Warning"].endswith("ignored: KVP ___x")


def test_an_edit_shows(service):
    (instance,) = service.archive.store(image(PatientID="BEFORE"))
    service.archive.run("study", "edit", instance.StudyInstanceUID, "PatientID=AFTER")
    service.get("/studies", PatientID="BEFORE", status=204)
    assert service.search("/studies", PatientID="AFTER")[0].StudyInstanceUID == instance.StudyInstanceUID


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("/studies?StudyDate=yesterday", "StudyDate"),
        ("/studies?limit=-1", "limit"),
        ("/studies?offset=1e9", "offset"),
        ("/studies?PatientID=a&PatientID=b", "repeated"),
        ("/series?RequestAttributesSequence=a", "sequence"),
        ("/studies/*/series", "one UID"),
        (f"/studies?PatientID={'a' * 2000}", "too long"),
        (f"/studies?{'a=b&' * 600}", "parameters"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_query_is_told_the_cause(service, query, cause):
    assert cause in service.get(query, status=400).text


def test_an_unknown_format_is_refused(service):
    assert "application/dicom+json" in service.get("/studies", "text/csv", status=406).text

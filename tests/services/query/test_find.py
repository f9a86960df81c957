import pydicom
import pytest
from pydicom import Dataset

from tests.support.corpus import SPECIMENS
from tests.support.objects import CT, EXPLICIT, IMPLICIT, data_set, element, image, new_uid, series, spliced, to_bytes
from tests.support.peer import FIND, ONLY_FIND, PATIENT_FIND, PATIENT_GET


def statuses(archive, level, identifier=None, model=FIND, **keys):
    with archive.peer(model) as peer:
        return [response.Status for response in peer.find(level, identifier, **keys)]


def matches(archive, instance, **keys):
    return bool(archive.find("IMAGE", SOPInstanceUID=instance.SOPInstanceUID, **keys))


def store_bytes(archive, instance, *elements, calling="MODALITY"):
    with archive.peer(CT, calling=calling) as peer:
        assert peer.store(instance, spliced(instance, *elements)).Status == 0
    return instance


def test_counts_modalities_and_availability_are_computed(shared):
    study = {"PatientID": "COUNTS", "StudyInstanceUID": new_uid()}
    shared.store(
        *series(2, **study), *series(3, **study, Modality="MR"), image(**study, Modality=...), image(PatientID="COUNTS")
    )
    keys = [f"NumberOfPatientRelated{what}" for what in ("Studies", "Series", "Instances")]
    (patient,) = shared.find("PATIENT", PATIENT_FIND, PatientID="COUNTS", **dict.fromkeys(keys))
    assert [patient.get(key) for key in keys] == [2, 4, 7]
    keys = ["NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances", "InstanceAvailability", "RetrieveAETitle"]
    for wanted in ("", "CT", "MR", "US\\MR", "M?"):
        (answer,) = shared.find("STUDY", **study, ModalitiesInStudy=wanted, **dict.fromkeys(keys))
        assert [answer.get(key) for key in (*keys, "ModalitiesInStudy")] == [3, 6, "ONLINE", "arm", ["CT", "MR"]]
    assert shared.find("STUDY", **study, ModalitiesInStudy="US") == []
    answers = shared.find("SERIES", **study, NumberOfSeriesRelatedInstances=None, Modality="")
    assert [(one.Modality, one.NumberOfSeriesRelatedInstances) for one in answers] == [("CT", 2), ("MR", 3), ("", 1)]


# The standard tags in the key tables of the five reference archives.
REFERENCE_KEYS = {
    "PATIENT": """
        00100010 00100020 00100021 00100030 00100040 00101000 00101001 00201200 00201202 00201204
    """,
    "STUDY": """
        0020000D 00080020 00080030 00080050 00080054 00080056 00080061 00080080 00080090 00081010 00081030 00081040
        00081048 00081050 00081060 00081080 00101010 00101020 00101030 00200010 00201000 00201206 00201208 0032000A
        00321030 00880130 00880140
    """,
    "SERIES": """
        0020000E 00080021 00080031 00080060 0008103E 00081050 00081070 00180015 00181030 00200011 00200052 00201002
        00201209 00400244 00400245 00400275
    """,
    "IMAGE": """
        00080008 00080016 00080018 00080023 00080033 00081115 00081140 00180010 00181164 00181402 00181403 00181510
        00181511 00200012 00200013 00200032 00200037 00201041 00204000 00280004 00280008 00280010 00280011 00280030
        00280034 00280100 00280103 00281050 00281051 00281052 00281053 00281054 00281055 0040A032 0040A043 0040A073
        0040A370 0040A491 0040A493 00700080 00700081 00700082 00700083 00700084 00880130 00880200
    """,
}


@pytest.mark.parametrize("level", REFERENCE_KEYS)
def test_every_key_of_the_reference_archives_is_supported_and_has_the_files_value(shared, level):
    specimen = SPECIMENS["CT_small.dcm"]
    original = pydicom.dcmread(specimen.path)
    identifier = Dataset()
    for tag in (int(text, 16) for text in REFERENCE_KEYS[level].split()):
        identifier.add_new(tag, pydicom.datadict.dictionary_VR(tag), None)
    with shared.peer(PATIENT_FIND, CT) as peer:
        assert peer.store(specimen, specimen.data).Status == 0
        response, _ = peer.find(level, identifier, PatientID=original.PatientID)
    assert response.Status == 0xFF00
    assert set(identifier.keys()) <= set(response.identifier.keys())
    assert all(
        response.identifier[tag].value == original[tag].value for tag in set(identifier.keys()) & set(original.keys())
    )


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_private_keys_are_answered_in_the_block_that_the_caller_reserved(shared, syntax):
    (instance,) = shared.store(image(size=512))
    identifier = Dataset()
    identifier.add_new(0x00870042, "LO", "1.2.840.113708.794.1.1.2.0")
    identifier.add_new(0x31130010, "LO", "Applicare/RadStore/Version 1.0")
    expected = {0x00874210: "DISK", 0x00874220: "ONLINE", 0x00874240: "0.501", 0x3113101E: "MODALITY"}
    for tag in expected:
        identifier.add_new(tag, "LO", "")
    with shared.peer((FIND, [syntax])) as peer:
        response, _ = peer.find("IMAGE", identifier, SOPInstanceUID=instance.SOPInstanceUID)
    assert response.Status == 0xFF00
    assert {tag: response.identifier.get_item(tag).value.decode().strip() for tag in expected} == expected


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_the_private_keys_of_ea_are_matched(shared, syntax):
    (instance,) = shared.store(image())
    for number, vr, matching, other in (
        (0x1E, "LO", "MOD*Y", "CT1"),
        (0x21, "SL", 1, 2),
        (0x13, "DT", "2020-", "2019"),
    ):
        for value, expected in ((matching, [0xFF00, 0]), (other, [0])):
            identifier = data_set(SOPInstanceUID=instance.SOPInstanceUID)
            identifier.private_block(0x3113, "Applicare/RadStore/Version 1.0", create=True).add_new(number, vr, value)
            assert statuses(shared, "IMAGE", identifier, (FIND, [syntax])) == expected, value


def test_an_instances_own_icon_and_syntax_are_returned(shared):
    icon = data_set(
        PhotometricInterpretation="MONOCHROME2", Rows=2, Columns=2, BitsAllocated=8, PixelData=b"\x00\xff \x80"
    )
    icon["PixelData"].VR = "OB"
    (instance,) = shared.store(image(IconImageSequence=[icon]))
    (answer,) = shared.find(
        "IMAGE", SOPInstanceUID=instance.SOPInstanceUID, IconImageSequence=[], AvailableTransferSyntaxUID=""
    )
    assert (list(answer.IconImageSequence), answer.AvailableTransferSyntaxUID) == ([icon], EXPLICIT)


def test_a_setting_adds_any_attribute_as_a_key(archive):
    before = archive.store(image(KVP="120", ImageComments="before"))[0]
    assert statuses(archive, "IMAGE", KVP="") == [0xFF01, 0]
    archive.set(extra_query_keys="kvp, STUDY:0008,1090")
    archive.store(image(KVP="80", ManufacturerModelName="Model A"))
    assert statuses(archive, "IMAGE", KVP="80.0") == [0xFF00, 0]
    assert statuses(archive, "STUDY", ManufacturerModelName="Model*") == [0xFF00, 0]
    archive.run("reindex")
    assert matches(archive, before, KVP="120")


def test_a_key_of_each_vr_can_be_added_at_each_level(archive):
    keys = {
        "PATIENT": {"MilitaryRank": ("Major", "Minor"), "PregnancyStatus": (4, 1)},
        "STUDY": {"RequestingPhysician": ("Who^Dr", "No^Dr"), "AdmittingDate": ("20200102", "20200103-")},
        "SERIES": {"PatientPosition": ("HFS", "FFS"), "PerformedStationAETitle": ("CT1", "CT2")},
        "IMAGE": {
            "EchoNumbers": (2, 3),
            "AcquisitionDateTime": ("20200102030405", "2021"),
            "FrameIncrementPointer": (0x00181063, 0x00181065),
            "DiffusionBValue": (1000.0, 0.0),
            "DerivationDescription": ("made", "found"),
            "IrradiationEventUID": ("1.2.3", "1.2.4"),
            "AnatomicRegionSequence": ([data_set(CodeValue="A")], [data_set(CodeValue="B")]),
        },
    }
    archive.set(extra_query_keys=",".join(f"{level}:{key}" for level in keys for key in keys[level]))
    archive.store(image(**{key: values[0] for level in keys.values() for key, values in level.items()}))
    for level, of_level in keys.items():
        for key, (stored, other) in of_level.items():
            (answer,) = archive.find(level, PATIENT_FIND, **{key: stored})
            assert (answer[key].value, archive.find(level, PATIENT_FIND, **{key: other})) == (stored, []), key


def test_sequences_match_by_item_and_return_only_what_was_asked(shared):
    requests = [data_set(RequestedProcedureID=f"R{n}", ScheduledProcedureStepID=f"S{n}") for n in (1, 2)]
    (instance,) = shared.store(image(RequestAttributesSequence=requests))

    def found(*items):
        answers = shared.find(
            "SERIES", SeriesInstanceUID=instance.SeriesInstanceUID, RequestAttributesSequence=list(items)
        )
        return [list(answer.RequestAttributesSequence) for answer in answers]

    assert found() == found(Dataset()) == [requests]
    assert found(data_set(RequestedProcedureID="R2", ScheduledProcedureStepID="")) == [requests[1:]]
    assert found(data_set(RequestedProcedureID="")) == [[data_set(RequestedProcedureID=f"R{n}") for n in (1, 2)]]
    assert found(data_set(RequestedProcedureID="R1", ScheduledProcedureStepID="S2")) == []


def test_old_date_and_time_forms_are_searchable(shared):
    instance = store_bytes(
        shared, image(), element(0x00080020, "DA", b"1987.08.02"), element(0x00080030, "TM", b"11:23:17")
    )
    assert matches(shared, instance, StudyDate="19870802", StudyTime="1100-1130")
    assert shared.find("STUDY", StudyDate="19870801-19870831")
    assert not matches(shared, instance, StudyTime="1124-")


def test_date_and_time_are_independent_unless_negotiated(shared):
    shared.store(image(PatientID="NIGHT", StudyDate="19990101", StudyTime="180000"))
    keys = {"PatientID": "NIGHT", "StudyDate": "19990101-19990102", "StudyTime": "0900-1700"}
    for options, count in (([1], 0), ([0, 1], 1)):
        with shared.peer(FIND, extended={FIND: options}) as peer:
            assert len(peer.find("STUDY", **keys)) - 1 == count


def test_names_ignore_case_unless_the_setting_says_otherwise(archive):
    (instance,) = archive.store(image(SpecificCharacterSet="ISO_IR 192", PatientName="Διονύσιος^Ά"))
    query = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "ΔΙΟΝΎΣΙΟΣ*"}
    assert len(archive.find("STUDY", **query)) == 1
    archive.set(case_insensitive_names="off")
    assert not matches(archive, instance, **query)


def test_other_text_ignores_case_only_with_the_setting_and_never_in_a_retrieve(archive):
    values = {"PatientID": "ab12", "AccessionNumber": "LongAccessionNo1", "StudyID": "Ωk", "StudyDescription": "Head"}
    archive.store(image(SpecificCharacterSet="ISO_IR 192", **values))
    queries = [{key: form} for key, text in values.items() for form in (text.swapcase(), text.swapcase()[:-1] + "*")]
    for setting, count in (("off", 0), ("on", 1)):
        archive.set(case_insensitive_text=setting)
        for keys in [*queries, {"ModalitiesInStudy": "ct"}]:
            assert len(archive.find("STUDY", SpecificCharacterSet="ISO_IR 192", **keys)) == count, keys
    with archive.peer(PATIENT_GET, CT, roles={CT: (0, 1)}) as peer:
        assert (peer.get("PATIENT", PatientID="AB12")[-1].Status, peer.received) == (0, [])


def test_an_answer_stays_japanese_for_a_japanese_caller_or_site(archive):
    name, both = "ﾔﾏﾀﾞ ﾀﾛｳ=山田^太郎", ["ISO 2022 IR 13", "ISO 2022 IR 87"]
    archive.store(image(SpecificCharacterSet="ISO_IR 192", PatientName=name))
    for site, asked_in, answered_in in (
        ("none", "ISO_IR 13", both),
        ("none", ["", "ISO 2022 IR 87"], ["", "ISO 2022 IR 87", "ISO 2022 IR 13"]),
        ("none", ..., "ISO_IR 192"),
        ("iso 2022 ir 13, iso 2022 ir 87", ..., both),
        ("gb18030", "ISO_IR 100", "GB18030"),
    ):
        archive.set(site_charset=site)
        (answer,) = archive.find("STUDY", SpecificCharacterSet=asked_in, PatientName="")
        assert (answer.SpecificCharacterSet, answer.PatientName) == (answered_in, name)
    assert "expected DICOM's terms" in archive.refuse("set", "site_charset", "cp1251")


CHARSET_FILES = [name for name in SPECIMENS if name.startswith("chr")]


@pytest.mark.parametrize("name", CHARSET_FILES)
def test_names_in_every_script_are_found_and_answered_whatever_set_the_query_has(shared, name):
    specimen = SPECIMENS[name]
    original = pydicom.dcmread(specimen.path)
    shared.set(duplicates="replace")
    with shared.peer((specimen.SOPClassUID, [specimen.syntax])) as peer:
        assert peer.store(specimen, specimen.data).Status == 0
    own, patient = original.SpecificCharacterSet, str(original.PatientName)
    for charset, wanted in ((..., ""), ("", ""), ("ISO_IR 100", ""), ("ISO_IR 192", patient), (own, patient)):
        (answer,) = shared.find(
            "IMAGE", SOPInstanceUID=specimen.SOPInstanceUID, SpecificCharacterSet=charset, PatientName=wanted
        )
        assert str(answer.PatientName) == patient
    assert answer.SpecificCharacterSet == own


def test_a_station_option_overrides_a_false_character_set_also_after_reindex(archive):
    archive.run("station", "add", "CYRILLIC", "127.0.0.1", "--charset", "cp1251")
    name = element(0x00100010, "PN", "Иванов".encode("cp1251"))
    store_bytes(archive, image(PatientID="A", SpecificCharacterSet="ISO_IR 6"), name, calling="CYRILLIC")
    store_bytes(archive, image(PatientID="B"), name)
    for _ in ("as stored", "after reindex"):
        assert [str(answer.PatientName) for answer in archive.find("STUDY", PatientName="")] == ["Èâàíîâ", "Иванов"]
        archive.run("reindex")
    with archive.peer(FIND, calling="CYRILLIC") as peer:
        response, _ = peer.find("STUDY", element(0x00080052, "CS", b"STUDY ") + name + element(0x00100020, "LO", b""))
    assert response.identifier.PatientID == "A"
    archive.run("station", "add", "MODALITY", "127.0.0.1", "--charset", "cp1251")
    archive.run("reindex")
    assert [str(answer.PatientName) for answer in archive.find("STUDY", PatientName="")] == ["Иванов", "Иванов"]


def test_a_viewers_loose_image_query_is_answered_with_ff01(archive):
    archive.store(*series(2))
    identifier = data_set(
        StudyInstanceUID="", SeriesInstanceUID="", PatientID="P*", ReferencedImageSequence=[Dataset()]
    )
    assert statuses(archive, "IMAGE", identifier) == [0xFF00, 0xFF00, 0]
    identifier.private_block(0x0019, "ACME", create=True).add_new(1, "SQ", [Dataset()])
    assert statuses(archive, "IMAGE", identifier) == [0xFF01, 0xFF01, 0]


def test_a_key_of_a_lower_level_asks_for_a_matching_descendant(shared):
    (instance,) = shared.store(image(PatientID="LOWER", BodyPartExamined="KNEE"))
    assert statuses(shared, "STUDY", PatientID="LOWER", BodyPartExamined="KNEE") == [0xFF01, 0]
    assert statuses(shared, "STUDY", PatientID="LOWER", BodyPartExamined="HEAD") == [0]
    assert statuses(shared, "STUDY", SOPInstanceUID=instance.SOPInstanceUID) == [0xC906]
    with shared.peer(PATIENT_FIND, extended={PATIENT_FIND: [1]}) as peer:
        response, _ = peer.find("PATIENT", PatientID="", SOPInstanceUID=instance.SOPInstanceUID)
    assert response.identifier.PatientID == "LOWER"


def test_strict_queries_need_their_parents_unless_relational_was_negotiated(archive):
    (instance,) = archive.store(image())
    archive.set(strict_queries="on")
    assert statuses(archive, "SERIES", Modality="CT") == [0xC902]
    assert statuses(archive, "STUDY", model=PATIENT_FIND, PatientID="P*") == [0xC902]
    assert statuses(archive, "STUDY", Modality="") == [0xC906]
    assert statuses(archive, "SERIES", StudyInstanceUID=instance.StudyInstanceUID) == [0xFF00, 0]
    with archive.peer(FIND, extended={FIND: [1]}) as peer:
        assert len(peer.find("SERIES", Modality="CT")) == 2


def test_a_query_that_is_wrong_gets_a_status_and_the_association_goes_on(shared):
    assert statuses(shared, "SERIES", model=ONLY_FIND) == [0xA900]
    with shared.peer(FIND) as peer:
        for level, identifier, status, cause in (
            ("PATIENT", None, 0xA900, "one of STUDY, SERIES, IMAGE"),
            (..., data_set(PatientID=""), 0xA900, "level"),
            ("STUDY", data_set(StudyDate="yesterday"), 0xC001, "StudyDate is not a valid date"),
            ("STUDY", data_set(PatientName="*a" * 600), 0xC001, "PatientName is too long"),
            ("STUDY", to_bytes(data_set(QueryRetrieveLevel="STUDY"))[:-2], 0xC001, "cut off"),
            ("STUDY", bytes(3_000_000), 0xC001, "longer than"),
        ):
            (response,) = peer.find(level, identifier)
            assert response.Status == status
            assert cause in response.ErrorComment


def test_the_response_limit_ends_with_a700_only_when_there_are_more(archive):
    archive.set(max_query_responses=3)
    archive.store(*series(3))
    assert statuses(archive, "IMAGE") == [0xFF00] * 3 + [0]
    archive.store(image())
    assert statuses(archive, "IMAGE") == [0xFF00] * 3 + [0xA700]


def test_the_limit_is_for_searches_and_a_listing_comes_whole(archive):
    archive.set(max_query_responses=1)
    first, _ = archive.store(*series(2))
    _, other = archive.store(image(StudyInstanceUID=first.StudyInstanceUID), image())
    in_study = {"StudyInstanceUID": first.StudyInstanceUID}
    for model, level, keys, count in (
        (FIND, "IMAGE", in_study | {"SeriesInstanceUID": first.SeriesInstanceUID}, 2),
        (FIND, "IMAGE", {"SeriesInstanceUID": first.SeriesInstanceUID}, 2),
        (FIND, "IMAGE", in_study | {"SeriesInstanceUID": ""}, 3),
        (FIND, "SERIES", in_study, 2),
        (FIND, "STUDY", {"StudyInstanceUID": [first.StudyInstanceUID, other.StudyInstanceUID]}, 2),
        (PATIENT_FIND, "SERIES", in_study | {"PatientID": "P1"}, 2),
        (PATIENT_FIND, "STUDY", {"PatientID": "P1"}, 2),
        (ONLY_FIND, "STUDY", {"PatientID": "P1"}, 2),
    ):
        assert statuses(archive, level, model=model, **keys) == [0xFF00] * count + [0], (level, keys)
    for model, keys in ((PATIENT_FIND, {"PatientID": "P*"}), (FIND, {"StudyInstanceUID": "*"})):
        assert statuses(archive, "SERIES", model=model, **keys) == [0xFF00, 0xA700]


def test_a_capped_answer_can_end_with_success_for_viewers_that_need_it(archive):
    archive.set(max_query_responses=2, capped_answers="success")
    archive.store(*series(3))
    assert statuses(archive, "IMAGE") == [0xFF00] * 2 + [0]
    assert "is not whole: more than 2 matches" in archive.log


@pytest.mark.parametrize(
    ("level", "keys", "status", "tag"),
    [
        ("FRAME", {}, 0xA900, 0x00080052),
        ("STUDY", {"StudyDate": "yesterday"}, 0xC001, 0x00080020),
        ("STUDY", {"SOPInstanceUID": "1.2"}, 0xC906, 0x00080018),
    ],
)
def test_a_refusal_names_the_offending_element(shared, level, keys, status, tag):
    with shared.peer(FIND) as peer:
        (final,) = peer.find(level, **keys)
    assert (final.Status, final.OffendingElement) == (status, tag)


def test_availability_comes_unasked_only_with_the_setting(archive):
    archive.store(image())
    assert "InstanceAvailability" not in archive.find("STUDY")[0]
    archive.set(availability_unasked="on")
    (answer,) = archive.find("STUDY")
    assert (answer.InstanceAvailability, answer.StorageMediaFileSetID) == ("ONLINE", "")
    assert archive.find("STUDY", InstanceAvailability="OFFLINE") == []


def test_cancel_ends_with_fe00_and_a_late_one_does_no_harm(shared):
    shared.store(*series(3, PatientID="CANCEL"))
    with shared.peer(FIND) as peer:
        peer.request(0x20, "IMAGE", {"PatientID": "CANCEL"}, cancel=True)
        assert peer.responses()[-1].Status == 0xFE00
        peer.send(peer.cancel_pdu())
        assert [response.Status for response in peer.find("IMAGE", PatientID="CANCEL")] == [0xFF00] * 3 + [0]


def test_the_log_holds_no_patient_data(archive):
    secret = {"PatientName": "Secret^Name", "PatientID": "SECRET-ID", "PatientBirthDate": "19110203"}
    (first,) = archive.store(image(**secret, SpecificCharacterSet="SECRET SET"))
    archive.store(image(**secret | {"PatientName": "Secret^Other"}, StudyInstanceUID=first.StudyInstanceUID))
    assert len(archive.find("STUDY", **secret)) == 1
    assert statuses(archive, "STUDY", PatientBirthDate="19110203secret") == [0xC001]
    assert "kept apart" in archive.log
    assert "secret" not in archive.log.lower()
    assert "19110203" not in archive.log

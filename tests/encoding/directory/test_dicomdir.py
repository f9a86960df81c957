import io
import tracemalloc

import pydicom
import pytest
from pydicom import uid

from appliance.encoding.dataset import classes
from appliance.encoding.directory import dicomdir
from appliance.encoding.directory.dicomdir import Member
from appliance.encoding.directory.record_types import record_type
from appliance.errors import ApplianceError
from tests.media.readers import assert_valid, dicom3tools, records, shape, tree
from tests.support.objects import CT, EXPLICIT


def member(number, sop_class=CT, **attributes):
    defaults = {"PatientID": "P1", "PatientName": "Phantom^One", "StudyInstanceUID": "1.2", "SeriesInstanceUID": "1.3"}
    return Member(("DICOM", f"I{number}"), sop_class, f"2.25.{number + 1}", EXPLICIT, defaults | attributes)


@pytest.fixture
def write(tmp_path):
    def write(*members):
        with (tmp_path / "DICOMDIR").open("wb") as target:
            dicomdir.write(target, "Shelf volume no. 12", "2.25.99", members)
        return tmp_path / "DICOMDIR"

    return write


@pytest.mark.integration
def test_offsets_link_patients_studies_series_and_files(write):
    places = ["1 1 1", "1 1 1", "1 1 2", "1 2 3", "2 3 4", "2 3 5", "2 3 5", "3 4 6"]
    path = write(
        *(
            member(at, PatientID=patient, StudyInstanceUID=f"1.2.{study}", SeriesInstanceUID=f"1.3.{series}")
            for at, (patient, study, series) in enumerate(map(str.split, places))
        )
    )
    assert shape(tree(path)) == [[[2, 1], [1]], [[1, 2]], [[1]]]
    assert_valid(path)
    assert dicom3tools("dcdirdmp", path).count("DICOM\\I") == len(places)
    read = pydicom.dcmread(path)
    assert (read.FileSetID, read.file_meta.MediaStorageSOPInstanceUID) == ("SHELF_VOLUME_NO_", "2.25.99")


@pytest.mark.integration
def test_an_empty_file_set_has_a_directory(write):
    path = write()
    assert tree(path) == []
    assert_valid(path)


@pytest.mark.parametrize(
    ("sop_class", "kind"),
    [
        (uid.SegmentationStorage, "IMAGE"),
        (uid.RTImageStorage, "IMAGE"),
        (uid.RTDoseStorage, "RT DOSE"),
        (uid.RTIonPlanStorage, "RT PLAN"),
        (uid.RTStructureSetStorage, "RT STRUCTURE SET"),
        (uid.RTBeamsDeliveryInstructionStorage, "PLAN"),
        (uid.ComprehensiveSRStorage, "SR DOCUMENT"),
        (uid.SpectaclePrescriptionReportStorage, "SR DOCUMENT"),
        (uid.KeyObjectSelectionDocumentStorage, "KEY OBJECT DOC"),
        (uid.GrayscaleSoftcopyPresentationStateStorage, "PRESENTATION"),
        (uid.TwelveLeadECGWaveformStorage, "WAVEFORM"),
        (uid.EncapsulatedPDFStorage, "ENCAP DOC"),
        (uid.MRSpectroscopyStorage, "SPECTROSCOPY"),
        (uid.RawDataStorage, "RAW DATA"),
        (uid.LensometryMeasurementsStorage, "MEASUREMENT"),
        ("1.3.12.2.1107.5.9.1", "PRIVATE"),
    ],
)
def test_each_class_gets_its_record_type(write, sop_class, kind):
    assert records(write(member(0, sop_class)))[-1].DirectoryRecordType == kind


def test_a_private_class_with_pixels_is_an_image(write):
    assert records(write(member(0, "1.2.3.4", Rows="4")))[-1].DirectoryRecordType == "IMAGE"


@pytest.mark.integration
def test_every_storage_class_gets_valid_records_with_nothing_but_its_references(write):
    images = [{"ReferencedSOPClassUID": CT, "ReferencedSOPInstanceUID": "1.5"}]
    references = {
        "ReferencedSeriesSequence": [{"SeriesInstanceUID": "1.4", "ReferencedImageSequence": images}],
        "ReferencedImageEvidenceSequence": images,
    }
    # dicom3tools knows neither the retired record types nor the newest.
    unknown = {"OVERLAY", "CURVE", "MODALITY LUT", "VOI LUT", "PLAN", "TRACT", "SURFACE SCAN", "ASSESSMENT"}
    unknown |= {"ANNOTATION", "INVENTORY"}
    every = filter(classes.is_storage, filter(classes.is_standard, uid.UID_dictionary))
    members = [
        Member(
            (f"F{at}",),
            one,
            f"2.25.{at + 1}",
            EXPLICIT,
            references | {"HL7InstanceIdentifier": "1.6^A"} if one == uid.EncapsulatedCDAStorage else references,
        )
        for at, one in enumerate(every)
    ]
    assert len([one for one in records(write(*members)) if "ReferencedFileID" in one]) == len(members) > 150
    assert_valid(write(*(one for one in members if record_type(one.sop_class_uid, has_pixels=False) not in unknown)))


def test_an_object_of_no_patient_stands_at_the_root(write):
    roots = tree(write(member(0), member(1, uid.ColorPaletteStorage), member(2, PatientID="P2")))
    assert [record.DirectoryRecordType for record, _ in roots] == ["PATIENT", "PALETTE", "PATIENT"]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"PatientName": "Phantom^Two"}),
        ({"PatientBirthDate": "19700101"}, {"PatientBirthDate": "19800101"}),
        ({"PatientSex": "F"}, {"PatientSex": "M"}),
        ({"IssuerOfPatientID": "A"}, {"IssuerOfPatientID": "B"}),
        ({"PatientID": "x" * 64 + "1"}, {"PatientID": "x" * 64 + "2"}),
    ],
)
def test_two_people_are_not_merged(write, one, other):
    assert shape(tree(write(member(0, **one), member(1, **other)))) == [[[1]], [[1]]]


def test_people_without_an_id_each_get_their_own(write):
    path = write(member(0, PatientID=""), member(1, PatientID=""), member(2, PatientID="", StudyInstanceUID="1.4"))
    assert shape(tree(path)) == [[[2]], [[1]]]
    assert len({one.PatientID for one in records(path, "PATIENT")} - {""}) == 2


def test_one_name_in_two_spellings_is_one_person(write):
    assert shape(tree(write(member(0), member(1, PatientName="PHANTOM^ONE^^")))) == [[[2]]]


@pytest.mark.integration
def test_each_record_has_the_character_set_that_it_needs(write):
    names = ["Plain^Name", "Müller^Jürgen", "Yamada^Tarou=山田^太郎"]
    path = write(*(member(at, PatientName=name, StudyDescription="Грудь") for at, name in enumerate(names)))
    found = [(one.get("SpecificCharacterSet"), one.PatientName) for one in records(path, "PATIENT")]
    assert found == list(zip([None, "ISO_IR 100", "ISO_IR 192"], names, strict=True))
    assert {one.StudyDescription for one in records(path, "STUDY")} == {"Грудь"}
    assert_valid(path)


@pytest.mark.integration
def test_malformed_values_are_mended_or_replaced(write):
    malformed = {
        "StudyDate": "1987.08.02",
        "StudyTime": "25:61",
        "SeriesTime": "11:23:17",
        "StudyID": "a\\b" + "c" * 30,
        "StudyDescription": "two\nlines",
        "AccessionNumber": [{"PatientID": "a sequence"}],
        "PatientBirthDate": "unknown",
        "PatientSex": "?",
        "Modality": "ct",
        "SeriesNumber": "3.0",
        "InstanceNumber": "first",
        "PixelSpacing": "1",
        "Rows": "70000",
        "ReferencedImageSequence": "text",
    }
    patient, study, series, image = records(path := write(member(0, **malformed)))
    assert (study.StudyDate, study.StudyTime, study.StudyID) == ("19870802", "112317", "a/b" + "c" * 13)
    assert (series.Modality, series.SeriesNumber, image.InstanceNumber) == ("CT", 3, 0)
    assert not {*patient.dir(), *image.dir()} & {"PatientBirthDate", "PatientSex", "PixelSpacing", "Rows"}
    assert_valid(path)


@pytest.mark.integration
def test_a_verified_report_has_its_last_verification_and_its_modifiers(write):
    code = [{"CodeValue": "1", "CodingSchemeDesignator": "99X", "CodeMeaning": "Größe"}]
    modifier = {"ValueType": "CODE", "ConceptNameCodeSequence": code, "ConceptCodeSequence": code}
    report = member(
        0,
        uid.BasicTextSRStorage,
        VerificationFlag="VERIFIED",
        VerifyingObserverSequence=[{"VerificationDateTime": day} for day in ("20200102", "20200101")],
        ConceptNameCodeSequence=code,
        ContentSequence=[modifier | {"RelationshipType": kind} for kind in ("HAS CONCEPT MOD", "CONTAINS")],
    )
    record = records(path := write(report))[-1]
    assert (record.VerificationDateTime, len(record.ContentSequence)) == ("20200102", 1)
    assert record.ConceptNameCodeSequence[0].CodeMeaning == "Größe"
    assert_valid(path)


@pytest.mark.parametrize("file_id", [(), ("a",), ("IMAGE.DCM",), ("NINELONG9",), ("A",) * 9])
def test_a_forbidden_file_id_is_refused(write, file_id):
    with pytest.raises(ValueError, match="not a File ID"):
        write(Member(file_id, CT, "1.2", EXPLICIT, {}))


def test_a_directory_too_large_for_its_offsets_is_refused(monkeypatch):
    monkeypatch.setattr(dicomdir, "MAX_BYTES", 2000)
    with pytest.raises(ApplianceError, match="4 GiB"):
        dicomdir.write(io.BytesIO(), "A", "1.2", map(member, range(20)))


def test_memory_does_not_grow_with_the_number_of_files(tmp_path):
    def peak(count):
        members = (member(at, PatientID=f"P{at // 4}", InstanceNumber=str(at)) for at in range(count))
        tracemalloc.start()
        try:
            with (tmp_path / "DICOMDIR").open("wb") as target:
                dicomdir.write(target, "A", "1.2", members)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) + 50_000 > peak(4000)

import json
import shutil
import subprocess
import sys

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from appliance import durable
from appliance.archive.volumes.layout import Label
from tests.media.readers import SAMPLES, assert_valid, records, shape, tree
from tests.support import dcmtk
from tests.support.corpus import SPECIMENS
from tests.support.objects import (
    BIG,
    EXPLICIT,
    IMPLICIT,
    data_set,
    data_set_bytes,
    element,
    image,
    new_uid,
    save,
    series,
    spliced,
    to_bytes,
)

KEYS = {"StudyDate": "20260101", "StudyTime": "1200", "StudyID": "1", "SeriesNumber": 1}
US = {"SOPClassUID": uid.UltrasoundImageStorage, "Modality": "US", "InstanceNumber": 1, **KEYS}


@pytest.fixture
def store(idle, tmp_path):
    """Puts instances in the archive, and gives the first one's study."""

    def store(*instances, syntax=EXPLICIT):
        source = tmp_path / new_uid()
        for at, instance in enumerate(instances):
            save(instance, source / f"{at:03}", syntax)
        idle.run("import", source)
        return instances[0].StudyInstanceUID

    return store


def specimen(name, **values):
    """With its syntax, and with the keys that DCMTK demands of an object."""
    instance = pydicom.dcmread(SPECIMENS[name].path)
    instance.update(data_set(**KEYS | {"PatientID": "P1", "InstanceNumber": 1} | values))
    return instance, instance.file_meta.TransferSyntaxUID


def files(folder):
    return [folder.joinpath(*one.ReferencedFileID) for one in records(folder / "DICOMDIR") if "ReferencedFileID" in one]


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def failing(archive, *arguments):
    code, out, err = archive.try_run("--json", "export", *arguments)
    assert code == 1
    return json.loads(out), err.splitlines()[-1]


def assert_conforms(folder, profile="-Pgp"):
    """DCMTK, held to the profile, makes the same hierarchy of the files, and finds our records true of them."""
    assert_valid(folder / "DICOMDIR")
    names = [path.relative_to(folder) for path in files(folder)]
    theirs, ours = folder.parent / "THEIRS", shutil.copy(folder / "DICOMDIR", folder.parent / "OURS")
    for options in (("+D", theirs), ("+U", "+D", ours)):
        assert not dcmtk.run("dcmmkdir", profile, "-a", "-nb", "+id", folder, *options, *names).stdout
    assert shape(tree(theirs)) == shape(tree(ours)) == shape(tree(folder / "DICOMDIR"))
    kinds = [[one.DirectoryRecordType for one in records(path)] for path in (theirs, folder / "DICOMDIR")]
    assert kinds[0] == kinds[1]


def test_a_study_becomes_a_file_set_with_its_bytes_unchanged(idle, store, tmp_path):
    shared = {"StudyInstanceUID": new_uid(), "PatientName": "Müller^Jürgen", "SpecificCharacterSet": "ISO_IR 100"}
    instances = series(3, **KEYS, **shared) + series(2, **KEYS, **shared)
    store(image())
    report = idle.run("export", store(*instances), folder := tmp_path / "new/disc")
    assert (report["added"], report["converted"], report["left_out"]) == (5, 0, [])
    assert shape(tree(folder / "DICOMDIR")) == [[[3, 2]]]
    assert [data_set_bytes(path) for path in files(folder)] == [to_bytes(one) for one in instances]
    assert len(snapshot(folder)) == 6
    assert_conforms(folder)
    assert idle.run("import", folder)["already_stored"] == 5


def test_exporting_twice_changes_nothing_and_another_study_is_added(idle, store, folder):
    idle.run("export", study := store(*series(2, **KEYS)), folder)
    before, file_set_uid = snapshot(folder), pydicom.dcmread(folder / "DICOMDIR").file_meta.MediaStorageSOPInstanceUID
    assert idle.run("export", study, folder)["already_there"] == 2
    assert snapshot(folder) == before
    idle.run("export", store(*series(1, PatientID="P2", **KEYS)), folder)
    idle.run("export", store(*series(3, **KEYS)), folder)
    assert shape(tree(folder / "DICOMDIR")) == [[[2], [3]], [[1]]]
    assert pydicom.dcmread(folder / "DICOMDIR").file_meta.MediaStorageSOPInstanceUID == file_set_uid
    assert_conforms(folder)


def test_a_file_that_is_gone_or_out_of_date_is_written_again(idle, store, folder):
    instances = series(2, **KEYS)
    idle.run("export", study := store(*instances), folder)
    files(folder)[0].unlink()
    assert idle.run("export", study, folder)["added"] == 1
    idle.set(duplicates="replace")
    for one in instances:
        one.PatientName = "Corrected^Name"
    assert idle.run("export", store(*instances), folder)["added"] == 2
    assert [one.PatientName for one in records(folder / "DICOMDIR", "PATIENT")] == ["Corrected^Name"]
    assert len(snapshot(folder)) == 3
    assert_conforms(folder)


@pytest.mark.parametrize("variant", ["", "-bigEnd", "-implicit", "-reordered"])
def test_another_products_file_set_keeps_its_records_and_files(idle, store, disc, variant):
    def said():
        return [[one for one in record if one.tag > 0x00041420] for record in records(disc / "DICOMDIR")]

    shutil.copy(SAMPLES / f"DICOMDIR{variant}", disc / "DICOMDIR")
    before, old_records, old = snapshot(disc), said(), pydicom.dcmread(disc / "DICOMDIR")
    theirs = pydicom.dcmread(disc / "77654033/CR1/6154")
    shared = {key: theirs[key].value for key in ("PatientID", "PatientName", "StudyInstanceUID")}
    report = idle.run("export", store(theirs, image(**shared)), disc)
    assert (report["added"], report["already_there"]) == (1, 1)
    assert [str(name) for name, content in before.items() if (disc / name).read_bytes() != content] == ["DICOMDIR"]
    new_records, new = said(), pydicom.dcmread(disc / "DICOMDIR")
    assert all(one in new_records for one in old_records)
    assert len(new_records) == len(old_records) + 2
    assert shape(tree(disc / "DICOMDIR"))[0][0] == [1, 1, 1, 1]
    assert new.FileSetID == old.FileSetID
    assert new.file_meta.MediaStorageSOPInstanceUID == old.file_meta.MediaStorageSOPInstanceUID
    assert_valid(disc / "DICOMDIR")


def test_icons_and_undefined_lengths_of_other_records_survive(idle, store, folder):
    save(specimen("CT_small.dcm")[0], folder / "CT")
    dcmtk.run("dcmmkdir", "+X", "-e", "+id", folder, "+D", folder / "DICOMDIR", "CT")
    icon = records(folder / "DICOMDIR", "IMAGE")[0].IconImageSequence
    idle.run("export", store(image()), folder)
    assert records(folder / "DICOMDIR", "IMAGE")[0].IconImageSequence == icon
    assert_valid(folder / "DICOMDIR")


def test_a_copy_of_a_disc_in_lower_case_keeps_its_one_dicomdir(idle, store, folder):
    idle.run("export", study := store(image()), folder)
    for path in sorted(folder.rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.lower()))
    assert idle.run("export", study, folder)["added"] == 0
    idle.run("export", store(image()), folder)
    assert not (folder / "DICOMDIR").exists()
    assert shape(tree(folder / "dicomdir")) == [[[1], [1]]]
    assert idle.run("import", folder)["already_stored"] == 2


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[:3000],
        lambda data: (SAMPLES / "DICOMDIR-nooffset").read_bytes(),
        lambda data: data.replace(b"\x04\0\0\x14UL\x04\0\0\0\0\0", b"\x04\0\0\x14UL\x04\0\x8c\x01\0\0", 1),
        lambda data: data.replace(b"\x04\0\0\x12UL\x04\0\x8c\x01", b"\x04\0\0\x12UL\x04\0\0\0", 1),
    ],
    ids=["empty", "cut off", "wrong length", "loop", "unlinked"],
)
def test_a_damaged_dicomdir_is_left_alone(idle, store, disc, spoil):
    (disc / "DICOMDIR").write_bytes(spoil((disc / "DICOMDIR").read_bytes()))
    before = snapshot(disc)
    assert "DICOMDIR there cannot be added to" in idle.refuse("export", store(image()), disc)
    assert snapshot(disc) == before


def test_namesakes_under_one_id_are_kept_apart_though_the_record_has_no_birth_date(idle, store, folder):
    save(image(PatientBirthDate="19500101", InstanceNumber=1, **KEYS), folder / "ELDER")
    dcmtk.run("dcmgpdir", "+id", folder, "+D", folder / "DICOMDIR", "ELDER")
    report = idle.run("export", store(image(PatientBirthDate="19800101")), folder)
    assert "share a Patient ID" in report["remarks"][0]
    idle.run("export", store(image(PatientBirthDate="19500101")), folder)
    assert shape(tree(folder / "DICOMDIR")) == [[[1], [1]], [[1]]]


def test_missing_keys_are_filled_in_the_dicomdir_only(idle, store, folder):
    first, second = series(2, PatientID=...)
    idle.run("export", study := store(first), folder)
    idle.run("export", store(image(PatientID=...)), folder)
    store(second)
    idle.run("export", study, folder)
    assert shape(tree(folder / "DICOMDIR")) == [[[2]], [[1]]]
    assert data_set_bytes(files(folder)[0]) == to_bytes(first)
    assert_valid(folder / "DICOMDIR")


def test_other_kinds_of_object_get_the_keys_that_the_index_lacks(idle, store, folder):
    shared = {"StudyInstanceUID": new_uid(), "PatientName": "A", "PatientSex": "", "PatientBirthDate": ""}
    shared |= {"StudyDescription": "", "AccessionNumber": ""}
    for name in ("rtplan.dcm", "rtdose.dcm", "test-SR.dcm", "waveform_ecg.dcm"):
        instance, syntax = specimen(name, **shared)
        study = store(instance, syntax=syntax)
    idle.run("export", study, folder)
    assert records(folder / "DICOMDIR", "RT PLAN")[0].RTPlanLabel == "Plan1"
    assert records(folder / "DICOMDIR", "RT DOSE")[0].DoseSummationType == "BEAM"
    assert records(folder / "DICOMDIR", "SR DOCUMENT")[0].VerificationFlag == "VERIFIED"
    assert_conforms(folder)


@pytest.mark.parametrize(
    ("name", "profile", "option", "kept"),
    [
        ("MR_small_implicit.dcm", "general", "-Pgp", False),
        ("MR_small_bigendian.dcm", "general", "-Pgp", False),
        ("image_dfl.dcm", "general", "-Pgp", False),
        ("JPEG-LL.dcm", "general", "-Pgp", False),
        ("JPEG-LL.dcm", "general-jpeg", "-Pdv", True),
        ("MR_small_RLE.dcm", "general-jpeg", "-Pfl", False),
        ("JPEG2000.dcm", "general-j2k", "-Pd2", True),
        ("OBXXXX1A_rle.dcm", "ultrasound-sc-sf", "--ultrasound-sc-sf", True),
        ("OBXXXX1A_rle_2frame.dcm", "ultrasound", "-Pum", True),
        ("examples_ybr_color.dcm", "ultrasound", "-Pum", True),
        ("US1_J2KR.dcm", "ultrasound-sf", "-Pus", False),
    ],
)
def test_the_syntax_is_converted_only_where_the_profile_demands(idle, store, folder, name, profile, option, kept):
    instance, syntax = specimen(name)
    report = idle.run("export", store(instance, syntax=syntax), folder, "--profile", profile)
    (written,) = map(pydicom.dcmread, files(folder))
    assert (written.file_meta.TransferSyntaxUID, report["converted"]) == ((syntax, 0) if kept else (EXPLICIT, 1))
    assert np.array_equal(written.pixel_array, instance.pixel_array)
    assert_conforms(folder, option)


def test_a_value_of_odd_length_is_padded(idle, folder, tmp_path):
    instance = image(InstanceNumber=1, **KEYS)
    (tmp_path / "odd").write_bytes(spliced(instance, element(0x00081030, "LO", b"odd")))
    idle.run("import", tmp_path / "odd")
    idle.run("export", instance.StudyInstanceUID, folder)
    assert_conforms(folder)


@pytest.mark.parametrize(
    ("profile", "values", "reason"),
    [
        ("general", {"SOPClassUID": "1.2.3.4"}, "STD-GEN-CD cannot hold the class 1.2.3.4"),
        ("ultrasound", {"SOPClassUID": uid.ComprehensiveSRStorage}, "the class Comprehensive SR Storage"),
        ("ultrasound-sf", {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage}, "the class Ultrasound Multi-frame"),
        ("ultrasound", {"PhotometricInterpretation": "MONOCHROME1"}, "pixels in MONOCHROME1"),
        ("ultrasound-sc", {"SequenceOfUltrasoundRegions": ...}, "without region calibration"),
        ("ultrasound-cc", {"SequenceOfUltrasoundRegions": [data_set(RegionFlags=0)]}, "without pixel component"),
    ],
)
def test_what_a_profile_cannot_hold_is_named_and_the_rest_is_written(idle, store, folder, profile, values, reason):
    shared = US | {"StudyInstanceUID": new_uid()}
    shared["SequenceOfUltrasoundRegions"] = [data_set(PixelComponentOrganization=0)]
    study = store(image(**shared), misfit := image(**shared | values))
    report, message = failing(idle, study, folder, "--profile", profile)
    assert [(one["uid"], reason in one["reason"]) for one in report["left_out"]] == [(misfit.SOPInstanceUID, True)]
    assert "1 of 2 instances are left out; `--profile none`" in message
    assert len(snapshot(folder)) == 2
    assert idle.run("export", study, folder, "--profile", "none")["added"] == 1


@pytest.mark.parametrize(("syntax", "reason"), [(uid.MPEG4HP41, "cannot decode"), (uid.JPEG2000, "cannot convert")])
def test_pixels_that_cannot_be_decoded_go_only_as_they_are(idle, store, folder, syntax, reason):
    study = store(image(PixelData=encapsulate([b"no picture"])), syntax=syntax)
    assert reason in failing(idle, study, folder)[0]["left_out"][0]["reason"]
    assert not list(folder.iterdir())
    idle.run("export", study, folder, "--profile", "none")
    assert records(folder / "DICOMDIR")[-1].ReferencedTransferSyntaxUIDInFile == syntax
    assert "outside STD-GEN-CD: 1" in idle.run("export", store(image(), syntax=BIG), folder)["remarks"][0]


def test_a_damaged_instance_is_never_written(idle, store, folder):
    study = store(*series(2), syntax=IMPLICIT)
    idle.files()[0].write_bytes(idle.files()[0].read_bytes()[:-1] + b"?")
    report, message = failing(idle, study, folder)
    assert ("checksum" in report["left_out"][0]["reason"], "--profile" in message) == (True, False)
    assert len(files(folder)) == 1


def test_an_offline_study_is_asked_for_and_goes_once_its_volume_is_back(idle, store, tmp_path):
    study = store(*(instances := series(2, **KEYS)))
    idle.run("volume", "add", "SHELF1", shelf := tmp_path / "shelf", "--offline")
    idle.run("study", "migrate", study, "--to", "nearline")
    away = shelf.rename(tmp_path / "away")
    folder = tmp_path / "new"
    assert "attach volume SHELF1" in idle.refuse("export", study, folder)
    assert not folder.exists()
    assert [job["kind"] for job in idle.run("job", "list", "--state", "pending")] == ["recall"]
    away.rename(shelf)
    idle.run("export", study, folder)
    assert [data_set_bytes(path) for path in files(folder)] == [to_bytes(one) for one in instances]


def test_wrong_studies_and_places_are_refused(idle, store, folder, tmp_path):
    study = store(image())
    assert "no study 1.2.3" in idle.refuse("export", "1.2.3", tmp_path / "new")
    assert "no wildcard" in idle.refuse("export", "*", tmp_path / "new")
    assert not (tmp_path / "new").exists()
    (tmp_path / "Phantom").touch()
    assert "not a folder" in idle.refuse("export", study, tmp_path / "Phantom")
    assert "Phantom/below" in idle.refuse("export", study, tmp_path / "Phantom/below")
    assert "Phantom" not in json.dumps(idle.run("audit"))
    with durable.locked(folder):
        assert "another export" in idle.refuse("export", study, folder)
    (folder / "DICOM").symlink_to(tmp_path)
    assert "not a folder is named DICOM" in idle.refuse("export", study, folder)
    (folder / "label.json").write_bytes(Label("0" * 32, "SHELF", offline=True).encode())
    assert "one of the archive's volumes" in idle.refuse("export", study, folder)


def test_a_medium_that_fills_is_left_as_it_was(idle, store, folder):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "stick", folder], check=True)
    try:
        idle.run("export", study := store(image()), folder)
        before = snapshot(folder), sorted(folder.rglob("*"))
        assert "No space left" in idle.refuse("export", store(*series(3, size=450)), folder)
        assert (snapshot(folder), sorted(folder.rglob("*"))) == before
        assert "not its top" in idle.refuse("export", study, folder, "--iso")
    finally:
        subprocess.run(["umount", folder], check=True)


@pytest.mark.parametrize("call", ["rename", "fsync"])
def test_a_kill_at_any_step_leaves_the_old_directory_or_the_new(idle, store, folder, tmp_path, call):
    idle.run("export", store(image()), folder)
    study, seen = store(*series(2)), []
    calls = "rename,renameat,renameat2" if call == "rename" else call
    for step in range(1, 30):
        copy = shutil.copytree(folder, tmp_path / f"copy{step}")
        strace = ["strace", "-o", "/dev/null", "-e", f"trace={calls}", "-e", f"inject={calls}:signal=KILL:when={step}"]
        command = [sys.executable, "-B", "-m", "appliance", "--data", idle.data, "export", study, copy]
        was_killed = subprocess.run([*strace, *command], capture_output=True).returncode
        seen.append(shape(tree(copy / "DICOMDIR")))
        assert all(pydicom.dcmread(path).PixelData for path in files(copy))
        idle.run("export", study, copy)
        assert len(snapshot(copy)) == 4
        if not was_killed:
            break
    assert step > 3
    assert seen == sorted(seen)
    assert {str(one) for one in seen} == {"[[[1]]]", "[[[1], [2]]]"}


@pytest.mark.parametrize("name", ["disc", "disc.iso"])
def test_the_image_holds_the_file_set(idle, store, disc, tmp_path, name):
    idle.run("export", store(*series(2, **KEYS)), tmp_path / name, "--iso")
    report = idle.run("export", store(*series(1, **KEYS)), tmp_path / name, "--iso")
    (unpacked := tmp_path / "unpacked").mkdir()
    subprocess.run(["bsdtar", "-x", "-f", report["image"], "-C", unpacked], check=True)
    assert snapshot(unpacked) == snapshot(disc)
    assert len(files(unpacked)) == 34
    content = (tmp_path / "disc.iso").read_bytes()
    assert b"DICOMDIR.;1" in content
    assert content[0x8028:0x8048].decode().strip() == pydicom.dcmread(disc / "DICOMDIR").FileSetID


def test_no_image_is_made_of_a_file_set_with_a_file_missing(idle, store, disc, tmp_path):
    (disc / "77654033/CR1/6154").unlink()
    assert "77654033/CR1/6154, which is missing" in idle.refuse("export", store(image()), disc, "--iso")
    assert not (tmp_path / "disc.iso").exists()


def test_a_series_and_an_instance_are_exported_without_the_rest_of_their_study(idle, store, folder):
    first = series(2, **KEYS)
    second = series(2, StudyInstanceUID=first[0].StudyInstanceUID, **KEYS)
    store(*first, *second)
    assert idle.run("series", "export", first[0].SeriesInstanceUID, folder)["added"] == 2
    assert idle.run("instance", "export", second[1].SOPInstanceUID, folder)["added"] == 1
    listed = pydicom.dcmread(folder / "DICOMDIR").DirectoryRecordSequence
    assert {one.ReferencedSOPInstanceUIDInFile for one in listed if "ReferencedFileID" in one} == {
        one.SOPInstanceUID for one in (*first, second[1])
    }
    assert "there is no series" in idle.refuse("series", "export", "1.2.3", folder)


def test_without_a_dicomdir_a_file_is_named_by_its_uid_and_replaces_only_our_own_copy(idle, store, folder):
    study = store(instance := image(**KEYS), syntax=IMPLICIT)
    (theirs := folder / f"{instance.SOPInstanceUID}.dcm").write_text("not ours")
    ours = folder / f"{instance.SOPInstanceUID}-2.dcm"
    export = ("instance", "export", instance.SOPInstanceUID, folder, "--no-dicomdir", "--profile", "none")
    assert (idle.run(*export)["added"], idle.run(*export)["already_there"]) == (1, 1)
    assert data_set_bytes(ours) == to_bytes(instance, IMPLICIT)
    idle.run("study", "edit", study, "StudyID=2")
    assert (idle.run(*export)["added"], pydicom.dcmread(ours).StudyID) == (1, "2")
    assert (set(folder.iterdir()), theirs.read_text()) == ({ours, theirs}, "not ours")
    assert "not both" in idle.refuse(*export, "--iso")

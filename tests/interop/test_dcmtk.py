"""DCMTK's clients against a live server."""

import pydicom
import pytest

from tests.support import dcmtk
from tests.support.corpus import SPECIMENS
from tests.support.objects import EXPLICIT, IMPLICIT, data_set_bytes, image, save, series, to_bytes
from tests.support.waiting import free_port


def call(name, archive, *arguments, **options):
    return dcmtk.run(name, "-aec", "arm", "127.0.0.1", archive.port, *arguments, **options)


def read_all(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


@pytest.fixture(scope="module")
def study(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    instances = series(3, PatientID="DCMTK", size=256)
    call("storescu", shared, *(save(one, folder / str(one.InstanceNumber)) for one in instances))
    return instances


def test_echoscu_is_answered(shared):
    assert "Received Echo Response (Success)" in call("echoscu", shared, "-v").stdout


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("CT_small.dcm", "-xe"),
        ("rtplan.dcm", "-xi"),
        ("test-SR.dcm", "-xd"),
        ("ExplVR_BigEnd.dcm", "-xb"),
        ("JPEG-LL.dcm", "-xs"),
        ("color3d_jpeg_baseline.dcm", "-xy"),
        ("MR_small_RLE.dcm", "-xr"),
        ("emri_small_jpeg_ls_lossless.dcm", "-xt"),
        ("US1_J2KR.dcm", "-xv"),
    ],
)
def test_what_storescu_sends_reaches_storescp_as_if_sent_directly(shared, tmp_path, name, flag):
    specimen, port = SPECIMENS[name], free_port()
    shared.run("station", "add", "STORESCP", "127.0.0.1", port)
    with dcmtk.storescp(port, "+xa", "+B", "-od", tmp_path):
        dcmtk.run("storescu", "-R", flag, "127.0.0.1", port, specimen.path)
        (path,) = tmp_path.iterdir()
        direct = data_set_bytes(path)
        path.unlink()
        call("storescu", shared, "-R", flag, specimen.path)
        keys = dcmtk.keys(QueryRetrieveLevel="IMAGE", SOPInstanceUID=specimen.SOPInstanceUID)
        call("movescu", shared, "-S", "-aem", "STORESCP", *keys)
    assert data_set_bytes(path) == direct


@pytest.mark.parametrize(
    ("model", "level", "count"),
    [
        *[("-P", "PATIENT", 1), ("-P", "STUDY", 1), ("-P", "SERIES", 1), ("-P", "IMAGE", 3)],
        *[("-S", "STUDY", 1), ("-S", "SERIES", 1), ("-S", "IMAGE", 3), ("-O", "PATIENT", 1), ("-O", "STUDY", 1)],
    ],
)
def test_find_move_and_get_work_at_each_level_of_each_model(shared, study, tmp_path, model, level, count):
    unique = {"PatientID": "DCMTK", "StudyInstanceUID": study[0].StudyInstanceUID}
    unique |= {
        "SeriesInstanceUID": study[0].SeriesInstanceUID,
        "SOPInstanceUID": "\\".join(i.SOPInstanceUID for i in study),
    }
    depth = ["PATIENT", "STUDY", "SERIES", "IMAGE"].index(level) + 1
    keys = dcmtk.keys(QueryRetrieveLevel=level, **dict(list(unique.items())[:depth]))
    port = free_port()
    shared.run("station", "add", "MOVESCU", "127.0.0.1", port)
    for name, options in (("findscu", ["-X", "-k", "PatientName"]), ("movescu", ["+P", port]), ("getscu", [])):
        (tmp_path / name).mkdir()
        call(name, shared, model, *keys, *options, "-od", tmp_path / name)
    assert [answer.PatientName for answer in read_all(tmp_path / "findscu")] == ["Phantom^One"] * count
    for name in ("movescu", "getscu"):
        assert sorted(map(to_bytes, read_all(tmp_path / name))) == sorted(map(to_bytes, study))


@pytest.mark.parametrize("preference", ["+xv", "+xy", "+xs", "+xr", "+xd", "+xm"])
def test_a_native_image_reaches_a_getscu_that_prefers_another_syntax(shared, study, tmp_path, preference):
    keys = dcmtk.keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=study[0].StudyInstanceUID)
    call("getscu", shared, "-S", preference, *keys, "-od", tmp_path)
    assert sorted(map(to_bytes, read_all(tmp_path))) == sorted(map(to_bytes, study))


@pytest.mark.parametrize("flag", ["-xi", "-xe", "-xb"])
def test_queries_are_answered_in_each_native_syntax(shared, study, tmp_path, flag):
    keys = dcmtk.keys(QueryRetrieveLevel="IMAGE", SOPInstanceUID=study[0].SOPInstanceUID, Rows=256, InstanceNumber="")
    call("findscu", shared, "-S", flag, "-X", "-od", tmp_path, *keys)
    assert [(answer.Rows, answer.InstanceNumber) for answer in read_all(tmp_path)] == [(256, 1)]


@pytest.mark.parametrize(("flag", "syntax"), [("+xi", IMPLICIT), ("+x=", EXPLICIT)])
def test_odd_pixel_data_is_padded_so_that_storescp_takes_it(shared, tmp_path, flag, syntax):
    instance, port = (
        image(Rows=3, Columns=3, BitsAllocated=8, BitsStored=8, HighBit=7, PixelData=b"123456789"),
        free_port(),
    )
    odd = to_bytes(instance)[:-14] + (9).to_bytes(4, "little") + b"123456789"
    with shared.peer(instance.SOPClassUID) as peer:
        assert peer.store(instance, odd).Status == 0
    assert odd in shared.contents()
    shared.run("station", "add", "STORESCP", "127.0.0.1", port)
    with dcmtk.storescp(port, flag, "+B", "-pdu", 4096, "-od", tmp_path):
        keys = dcmtk.keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=instance.StudyInstanceUID)
        call("movescu", shared, "-S", "-aem", "STORESCP", *keys)
    assert [data_set_bytes(path) for path in tmp_path.iterdir()] == [to_bytes(instance, syntax)]


def test_storescu_sees_the_closed_gate(archive, tmp_path):
    archive.set(min_free_mb=10**12)
    result = call("storescu", archive, "-d", "-R", save(image(), tmp_path / "one"), check=False)
    assert result.returncode != 0
    assert "(No Reason)" in result.stdout


def test_stored_files_are_valid_part_10(shared, study):
    result = dcmtk.run("dcmdump", "+fo", shared.file_of(study[0]))
    assert "[STORESCU]" in result.stdout
    assert not [line for line in result.stdout.splitlines() if line.startswith(("W:", "E:"))]

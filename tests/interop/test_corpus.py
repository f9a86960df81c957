"""Real files go in and come out: byte for byte, or converted and compared with what DCMTK makes of them."""

import pydicom
import pytest

from appliance.encoding.dataset import syntaxes
from tests.support import dcmtk
from tests.support.corpus import SPECIMENS
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, from_bytes

REFUSED = {
    "MR_truncated.dcm": 0xC001,
    "rtplan_truncated.dcm": 0xC001,
    "emri_small_jpeg_2k_lossless_too_short.dcm": 0xC001,
    # These belong to no study.
    "JPEGLSNearLossless_08.dcm": 0xA907,
    "JPEGLSNearLossless_16.dcm": 0xA907,
    "SC_rgb_jls_lossy_line.dcm": 0xA907,
    "SC_rgb_jls_lossy_sample.dcm": 0xA907,
}
WHOLE = {name: specimen for name, specimen in SPECIMENS.items() if name not in REFUSED}
NATIVE = [name for name, specimen in WHOLE.items() if specimen.syntax in (*syntaxes.NATIVE, syntaxes.DEFLATED)]
BROKEN_CODESTREAM = "JPEG2000-embedded-sequence-delimiter.dcm"
COMPRESSED = [name for name in WHOLE if name not in (*NATIVE, BROKEN_CODESTREAM)]


@pytest.fixture(scope="module")
def archive(shared):
    shared.set(duplicates="replace")  # Many of the files share a UID.
    return shared


def send(archive, specimen):
    with archive.peer((specimen.SOPClassUID, [specimen.syntax])) as peer:
        return peer.store(specimen, specimen.data)


def round_trip(archive, specimen, syntax):
    response = send(archive, specimen)
    assert response.Status == 0, response.ErrorComment
    final, received = archive.get(specimen.SOPClassUID, [syntax], "IMAGE", SOPInstanceUID=specimen.SOPInstanceUID)
    assert final.Status == 0, final.ErrorComment
    return received[0]


def test_the_corpus_is_installed():
    assert len(WHOLE) > 130


@pytest.mark.parametrize("name", REFUSED)
def test_a_file_that_is_not_whole_is_refused(archive, name):
    assert send(archive, SPECIMENS[name]).Status == REFUSED[name]


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_comes_back_byte_for_byte(archive, name):
    specimen = WHOLE[name]
    padding = b"\0" * (len(specimen.data) % 2)  # One deflated stream has odd length.
    assert round_trip(archive, specimen, specimen.syntax) == specimen.data + padding


def values(data_set, leave_out=()):
    """Comparable whatever the syntax: a standard element's value, or the fact that a private one is there."""
    return {
        element.tag: "private"
        if element.tag.is_private
        else [values(item, leave_out) for item in element.value]
        if element.VR == "SQ"
        else element.value or None
        for element in data_set
        if element.tag.element and element.keyword not in (*leave_out, "DataSetTrailingPadding")
    }


@pytest.mark.parametrize("name", NATIVE)
def test_native_conversion_agrees_with_dcmconv(archive, name, tmp_path):
    specimen = WHOLE[name]
    misread = ["PixelData"] * name.startswith("rtdose_expb")  # By DCMTK. test_pixels.py compares these with a twin.
    for syntax, flag in ((IMPLICIT, "+ti"), (EXPLICIT, "+te"), (BIG, "+tb")):
        if syntax != specimen.syntax:
            dcmtk.run("dcmconv", flag, specimen.path, tmp_path / "theirs")
            ours = from_bytes(round_trip(archive, specimen, syntax), syntax)
            assert values(ours, misread) == values(pydicom.dcmread(tmp_path / "theirs"), misread)


@pytest.mark.parametrize("name", COMPRESSED)
def test_decompression_changes_only_what_describes_the_pixels(archive, name):
    """test_pixels.py compares those."""
    specimen = WHOLE[name]
    ours = from_bytes(round_trip(archive, specimen, EXPLICIT))
    changed = ("PixelData", "PhotometricInterpretation", "PlanarConfiguration", "LossyImageCompression")
    assert values(ours, changed) == values(pydicom.dcmread(specimen.path), changed)


def test_a_codestream_that_cannot_be_decoded_fails_with_the_cause(archive):
    specimen = WHOLE[BROKEN_CODESTREAM]
    assert send(archive, specimen).Status == 0
    final, received = archive.get(specimen.SOPClassUID, [EXPLICIT], "IMAGE", SOPInstanceUID=specimen.SOPInstanceUID)
    assert (final.Status, received) == (0xA702, [])
    assert "cannot convert" in final.ErrorComment

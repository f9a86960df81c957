import os
import socket
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import psutil
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_color_lut

from appliance.encoding import decoders as pool
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.decoders import Decoders
from appliance.encoding.icons import icon_of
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
    save,
    spliced,
    to_bytes,
)

WITHOUT_ICON = {"MR_truncated.dcm", "JPEG2000-embedded-sequence-delimiter.dcm"} | {
    name for name, specimen in SPECIMENS.items() if not pydicom.dcmread(specimen.path).get("PixelData")
}
# Files that DCMTK misreads, and others with the same pixels.
TWINS = {
    "badVR.dcm": "rtdose_1frame.dcm",
    "rtdose_expb.dcm": "rtdose.dcm",
    "rtdose_expb_1frame.dcm": "rtdose_1frame.dcm",
    "gdcm-US-ALOKA-16_big.dcm": "gdcm-US-ALOKA-16.dcm",
} | {name: name.replace("_32bit", "") for name in SPECIMENS if "_32bit" in name}
RAMP = [[0, 85, 170, 255]]
PRIMARIES = np.array([[[255, 0, 0], [0, 255, 0], [0, 0, 255], [255, 255, 255]]], np.uint8)
LUMINANCES = [[76, 150, 29, 255]]


@pytest.fixture(scope="module")
def decoders():
    decoders = Decoders()
    yield decoders
    decoders.retire(0)


@pytest.fixture
def fresh():
    decoders = Decoders()
    yield decoders
    decoders.retire(0)


def item_of(decoders, instance, syntax=EXPLICIT, tick=lambda: None):
    data = instance if isinstance(instance, bytes) else to_bytes(instance, syntax)
    with tempfile.TemporaryFile(buffering=0) as file:
        return icon_of(decoders, file.fileno(), file.write(b"header"), file.write(data), str(syntax), tick)


def pixels_of(item):
    return np.frombuffer(item["PixelData"].encode("latin-1"), np.uint8).reshape(int(item["Rows"]), int(item["Columns"]))


@pytest.fixture
def drawn(decoders):
    return lambda instance, syntax=EXPLICIT: pixels_of(item_of(decoders, instance, syntax)).tolist()


def picture(cells, dtype="<u2", **values):
    cells = np.asarray(cells).astype(dtype)
    bits = 8 * cells.itemsize
    described = {
        "Rows": cells.shape[0],
        "Columns": cells.shape[1],
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(cells.dtype.kind == "i"),
        "PixelData": cells.tobytes(),
    }
    if cells.ndim == 3:
        described |= {"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB", "PlanarConfiguration": 0}
    return image(**described | values)


def own(instance):
    return pydicom.Dataset({one.tag: one for one in instance if one.tag.group in (0x0028, 0x7FE0)})


def compressed(instance, frames, **options):
    instance.PixelData = encapsulate(frames, **options)
    instance["PixelData"].VR, instance["PixelData"].is_undefined_length = "OB", True
    return instance


def lossless(cells):
    return bytes(imagecodecs.jpeg8_encode(np.array(cells, np.uint8), lossless=True, predictor=1, bitspersample=8))


def words(*numbers, order="<"):
    return struct.pack(f"{order}{len(numbers)}H", *numbers)


def with_palette(instance, descriptor, data, kind=""):
    for primary in ("Red", "Green", "Blue"):
        instance.add_new(f"{primary}PaletteColorLookupTableDescriptor", "US", descriptor)
        instance.add_new(f"{kind}{primary}PaletteColorLookupTableData", "OW", data)
    instance.PhotometricInterpretation = "PALETTE COLOR"
    return instance


def rendered_by_dcmtk(instance, tmp_path):
    """The middle frame, in grey or RGB. What DCMTK cannot decode, pydicom does."""
    if "SegmentedRedPaletteColorLookupTableData" in instance:
        return apply_color_lut(instance.pixel_array, instance) / 257
    if str(instance.filename).endswith("SC_rgb_jpeg.dcm"):
        return instance.pixel_array
    if "JPEG 2000" in instance.file_meta.TransferSyntaxUID.name:
        instance.decompress()
    instance.save_as(tmp_path / "in")
    frame = int(instance.get("NumberOfFrames") or 1) // 2 + 1
    program = "dcml2pnm" if "JPEG-LS" in instance.file_meta.TransferSyntaxUID.name else "dcmj2pnm"
    dcmtk.run(program, "--no-overlays", "+on", "+F", frame, *window_of(instance), tmp_path / "in", tmp_path / "out")
    return imagecodecs.png_decode((tmp_path / "out").read_bytes())


def window_of(instance):
    groups = instance.get("SharedFunctionalGroupsSequence", [{}])[0]
    if "FrameVOILUTSequence" in groups:
        return ["+Ww", groups.FrameVOILUTSequence[0].WindowCenter, groups.FrameVOILUTSequence[0].WindowWidth]
    return ["+Wi", 1] if "WindowCenter" in instance else ["+Wl", 1] if "VOILUTSequence" in instance else ["+Wm"]


def shrunk(pixels, shape):
    for side in shape:
        pixels = pixels.repeat(side, axis=0).reshape(side, len(pixels), -1).mean(axis=1).T
    return pixels


@pytest.mark.parametrize("name", sorted(SPECIMENS.keys() - WITHOUT_ICON))
@pytest.mark.integration
def test_a_real_file_looks_as_dcmtk_shows_it(decoders, name, tmp_path):
    specimen = SPECIMENS[name]
    ours = pixels_of(item_of(decoders, specimen.data, specimen.syntax))
    instance = pydicom.dcmread(SPECIMENS[TWINS.get(name, name)].path)
    if icons := instance.get("IconImageSequence"):
        instance = pydicom.dcmread(save(pydicom.Dataset(dict(image()) | dict(icons[0])), tmp_path / "icon"))
    theirs = rendered_by_dcmtk(instance, tmp_path)
    automatic = theirs.ndim == 2 and instance.BitsStored > 8 and window_of(instance) == ["+Wm"]
    assert max(ours.shape) == min(max(theirs.shape[:2]), 64)
    theirs = shrunk(theirs if theirs.ndim == 2 else theirs @ [0.299, 0.587, 0.114], ours.shape)
    if automatic:  # Ours leaves out the extremes, and DCMTK's does not.
        assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.95
    else:
        assert np.abs(ours - theirs).max() < 3


@pytest.mark.parametrize("name", sorted(WITHOUT_ICON))
def test_a_real_file_without_whole_pixels_has_no_icon(decoders, name):
    assert item_of(decoders, SPECIMENS[name].data, SPECIMENS[name].syntax) is None


def test_a_rendered_item_has_the_attributes_of_an_icon(decoders):
    assert item_of(decoders, picture([[0, 1, 2, 3]])) == {
        "SamplesPerPixel": "1",
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": "1",
        "Columns": "4",
        "BitsAllocated": "8",
        "BitsStored": "8",
        "HighBit": "7",
        "PixelRepresentation": "0",
        "PixelData": "\x00\x55\xaa\xff",
    }


@pytest.mark.parametrize(
    ("shape", "values", "expected"),
    [
        ((200, 100), {}, (64, 32)),
        ((1, 5000), {}, (1, 64)),
        ((10, 20), {}, (10, 20)),
        ((10, 20), {"PixelAspectRatio": [2, 1]}, (20, 20)),
        ((128, 128), {"PixelSpacing": [0.5, 2]}, (16, 64)),
        ((128, 128), {"PixelSpacing": [0, 0], "ImagerPixelSpacing": [2, 1]}, (64, 32)),
    ],
)
def test_the_aspect_is_kept(drawn, shape, values, expected):
    assert np.shape(drawn(picture(np.zeros(shape), **values))) == expected


def test_pixels_are_averaged_by_area(drawn):
    assert drawn(picture([[1, 0, 0] * 32])) == [[170, 0] * 32]


@pytest.mark.parametrize(
    ("cells", "values", "expected"),
    [
        ([9, 10, 11, 20], {"WindowCenter": [12, 500], "WindowWidth": [4, 9]}, [0, 0, 85, 255]),
        ([9, 10, 11, 20], {"WindowCenter": 11, "WindowWidth": 1}, [0, 0, 255, 255]),
        ([0, 2, 4, 5], {"WindowCenter": 2.5, "WindowWidth": 5, "VOILUTFunction": "LINEAR_EXACT"}, [0, 102, 204, 255]),
        ([0, 9, 11, 99], {"WindowCenter": 10, "WindowWidth": 4, "VOILUTFunction": "SIGMOID"}, [0, 69, 186, 255]),
        ([0, 1, 2, 9], {"RescaleSlope": 2, "RescaleIntercept": -3, "WindowCenter": 0.5, "WindowWidth": 7}, RAMP[0]),
        ([0, 1, 2, 3], {"WindowCenter": 0, "WindowWidth": 0, "RescaleSlope": 0}, RAMP[0]),
        ([3, 2, 1, 0], {"RescaleSlope": -1}, RAMP[0]),
        ([3, 2, 1, 0], {"PhotometricInterpretation": "MONOCHROME1"}, RAMP[0]),
        ([0xF000, 0x1001, 2, 0x8003], {"BitsStored": 12, "HighBit": 11}, RAMP[0]),
        ([0x0F, 0x10, 0x27, 0x30], {"BitsStored": 12, "HighBit": 15}, RAMP[0]),
        ([0x0FFE, 0xFFFF, 0xF000, 1], {"BitsStored": 12, "HighBit": 11, "PixelRepresentation": 1}, RAMP[0]),
        ([0xFFFF] * 4, {}, [255] * 4),
    ],
)
def test_grey_values_pass_the_stored_bits_the_rescale_and_the_window(drawn, cells, values, expected):
    assert drawn(picture([cells], **values)) == [expected]


@pytest.mark.parametrize("centre", [b"soft", b"nan ", b"1e999 ", b""])
def test_a_malformed_window_gives_way_to_an_automatic_one(drawn, centre):
    assert drawn(spliced(picture([[5, 6, 7, 8]], WindowWidth=400), element(0x00281050, "DS", centre))) == RAMP


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_neither_padding_nor_an_outlier_sets_the_automatic_window(drawn, syntax):
    cells = np.tile([-2000, 0, 1, 2, 3], (64, 1))
    cells[-1, -1] = 30000
    instance = picture(cells, "<i2")
    instance.add_new("PixelPaddingValue", "SS", -2000)
    assert drawn(instance, syntax)[0] == [0, *RAMP[0]]


@pytest.mark.parametrize(("syntax", "vr"), [(EXPLICIT, "US"), (IMPLICIT, "OW"), (BIG, "OW"), (BIG, "US")])
def test_a_voi_table_is_read_however_it_is_written(drawn, syntax, vr):
    order, entries, table = ">" if syntax == BIG else "<", [4095, 2730, 1365, 0], data_set()
    table.add_new("LUTDescriptor", "SS", [4, -1, 12])
    table.add_new("LUTData", vr, entries if vr == "US" else words(*entries, order=order))
    assert drawn(picture([[50, 1, 0, -50]], f"{order}i2", VOILUTSequence=[table]), syntax) == RAMP


def test_the_middle_frames_functional_groups_override_the_shared_ones(drawn):
    def window(centre):
        return {"FrameVOILUTSequence": [data_set(WindowCenter=centre, WindowWidth=4)]}

    shared = data_set(
        PixelValueTransformationSequence=[data_set(RescaleSlope=1, RescaleIntercept=100)],
        PixelMeasuresSequence=[data_set(PixelSpacing=[2, 1])],
        **window(0),
    )
    instance = picture(
        [[9] * 4, [0, 1, 2, 3], [9] * 4],
        Rows=1,
        NumberOfFrames=3,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[data_set(**window(centre)) for centre in (0, 102, 0)],
    )
    assert drawn(instance) == RAMP * 2


@pytest.mark.parametrize(("keyword", "dtype"), [("FloatPixelData", "<f4"), ("DoubleFloatPixelData", "<f8")])
def test_float_pixels_are_drawn_and_not_a_number_is_black(drawn, keyword, dtype):
    cells = np.array([[np.nan, -0.25, 0, 0.25, 0.5, np.inf]], dtype)
    assert drawn(picture(cells, dtype, PixelData=..., **{keyword: cells.tobytes()})) == [[0, *RAMP[0], 255]]


def test_a_frame_of_single_bits_may_start_inside_a_byte(drawn):
    bits = np.packbits([1] * 9 + [1, 0, 0, 0, 1, 0, 1, 1, 0] + [0] * 9, bitorder="little").tobytes()
    instance = image(size=3, NumberOfFrames=3, BitsAllocated=1, BitsStored=1, HighBit=0, PixelData=bits)
    assert drawn(instance) == [[255, 0, 0], [0, 255, 0], [255, 255, 0]]


def test_a_frame_of_bytes_may_start_inside_a_big_endian_word(drawn):
    instance = picture([[0] * 3], "u1", NumberOfFrames=2, PixelData=bytes([9, 9, 0, 9, 3, 1]))
    instance["PixelData"].VR = "OW"
    assert drawn(instance, BIG) == [[0, 85, 255]]


@pytest.mark.integration
def test_the_words_of_big_endian_cells_may_come_in_dcmtks_order(decoders, tmp_path):
    specimen = SPECIMENS["rtdose.dcm"]
    dcmtk.run("dcmconv", "+tb", specimen.path, tmp_path / "big")
    assert item_of(decoders, data_set_bytes(tmp_path / "big"), BIG) == item_of(decoders, specimen.data, IMPLICIT)


def test_colour_becomes_luminance(drawn):
    planes = PRIMARIES.transpose(2, 0, 1).tobytes()
    assert drawn(picture(PRIMARIES, "u1")) == LUMINANCES
    assert drawn(picture(PRIMARIES, "u1", PlanarConfiguration=1, PixelData=planes)) == LUMINANCES
    halved = {"PhotometricInterpretation": "YBR_PARTIAL_422", "PixelData": bytes([16, 89, 1, 2, 162, 235, 3, 4])}
    assert drawn(picture(PRIMARIES, "u1", **halved)) == RAMP


@pytest.mark.parametrize(
    ("bits", "data"),
    [(16, words(0, 0x5555, 0xAAAA, 0xFFFF)), (8, bytes(RAMP[0])), (8, words(*RAMP[0])), (16, words(*RAMP[0]))],
)
def test_a_palette_is_read_at_its_true_depth(drawn, bits, data):
    assert drawn(with_palette(picture([[200, 12, 11, 0]], "u1"), [4, 10, bits], data)) == [RAMP[0][::-1]]


def test_a_segmented_palette_is_expanded(drawn):
    segments = words(0, 1, 0, 1, 3, 0xFFFF, 0, 1, 0, 2, 1, 6, 0)
    assert drawn(with_palette(picture([range(8)]), [8, 0, 16], segments, "Segmented")) == [RAMP[0] * 2]


@pytest.mark.parametrize(
    ("syntax", "encode", "options"),
    [
        (uid.JPEGLosslessSV1, lossless, {}),
        (uid.JPEGLosslessSV1, lossless, {"has_bot": False, "fragments_per_frame": 3}),
        (syntaxes.UNCOMPRESSED_FRAMES, lambda cells: bytes(cells[0]), {}),
        (syntaxes.DEFLATED_FRAMES, lambda cells: zlib.compress(bytes(cells[0]), wbits=-15), {}),
    ],
)
def test_only_the_middle_frame_is_decoded(decoders, syntax, encode, options):
    rubbish = b"not a frame \xff\xd9"
    instance = compressed(picture(RAMP, "u1", NumberOfFrames=3), [rubbish, encode(RAMP), rubbish], **options)
    assert pixels_of(item_of(decoders, to_bytes(instance), syntax)).tolist() == RAMP


def workers():
    return {child for child in psutil.Process().children() if pool.__name__ in child.cmdline()}


@pytest.mark.integration
def test_three_gigabytes_take_little_memory(fresh, tmp_path):
    others, frame_bytes = workers(), 2 * 1024 * 1024
    head = to_bytes(image(Rows=1024, Columns=1024, NumberOfFrames=1536, PixelData=...))
    head += element(0x7FE00010, "OW", b"", 1536 * frame_bytes)
    with (tmp_path / "sparse").open("w+b", buffering=0) as file:
        file.write(head)
        os.pwrite(file.fileno(), b"\xff" * (frame_bytes // 2), len(head) + 768 * frame_bytes)
        length = file.truncate(len(head) + 1536 * frame_bytes)
        item = icon_of(fresh, file.fileno(), 0, length, EXPLICIT, lambda: None)
    assert pixels_of(item).tolist() == [[255] * 64] * 32 + [[0] * 64] * 32
    (worker,) = workers() - others
    peak_kb = Path(f"/proc/{worker.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    assert int(peak_kb) < 200_000


def test_a_grey_icon_of_its_own_is_returned_as_it_is_and_starts_no_process(fresh):
    others = workers()
    icon = own(picture(np.ones((128, 128)), "u1", PhotometricInterpretation="MONOCHROME1"))
    item = item_of(fresh, image(IconImageSequence=[icon]))
    assert (item["PhotometricInterpretation"], pixels_of(item).tolist()) == ("MONOCHROME1", [[1] * 128] * 128)
    assert item_of(fresh, image(PixelData=...)) is None
    assert workers() == others


def test_any_other_icon_of_its_own_is_made_grey(drawn):
    def holding(icon):
        return image(IconImageSequence=[own(icon)])

    dim = [[10, 20, 30, 40]]
    assert drawn(holding(picture(dim, "u1")), BIG) == dim
    assert drawn(holding(picture(PRIMARIES, "u1"))) == LUMINANCES
    assert drawn(holding(with_palette(picture([[0, 1, 2, 3]], "u1"), [4, 0, 8], bytes(dim[0])))) == dim
    assert drawn(holding(compressed(picture(dim, "u1"), [lossless(dim)])), uid.JPEGLosslessSV1) == dim
    assert drawn(holding(picture(np.full((300, 300), 7), "u1"))) == [[7] * 64] * 64


def test_an_icon_that_cannot_be_decoded_gives_way_to_the_image(drawn):
    icon = own(compressed(picture(RAMP, "u1"), [b"not a frame "]))
    instance = compressed(picture(RAMP, "u1", IconImageSequence=[icon]), [lossless(RAMP)])
    assert drawn(instance, uid.JPEGLosslessSV1) == RAMP


@pytest.mark.parametrize("syntax", [uid.MPEG2MPML, "1.2.840.10008.1.2.4.110", uid.JPEG2000, uid.RLELossless])
def test_video_and_what_cannot_be_decoded_have_no_icon(decoders, syntax):
    assert item_of(decoders, to_bytes(compressed(image(), [b"not a frame "])), syntax) is None


@pytest.mark.parametrize("values", [{"Rows": 0}, {"Rows": 5}, {"BitsAllocated": 12}, {"Rows": 65535, "Columns": 65535}])
def test_pixels_that_do_not_fit_their_description_have_no_icon(decoders, values):
    assert item_of(decoders, image(**values)) is None


@pytest.fixture
def failing_codec(monkeypatch, tmp_path):
    """Make the processes that start from now on run a statement in place of the JPEG codec, or of another function."""

    def install(statement, function="imagecodecs.jpeg8_decode"):
        (tmp_path / "sitecustomize.py").write_text(
            "import imagecodecs, numpy, resource, signal\n"
            "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
            f"def fail(*_, **__): {statement}\n"
            f"{function} = fail\n"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        return compressed(picture(RAMP, "u1"), [lossless(RAMP)]), uid.JPEGLosslessSV1

    return install


def test_a_codec_that_crashes_costs_one_icon(fresh, failing_codec):
    assert item_of(fresh, *failing_codec("signal.raise_signal(signal.SIGSEGV)")) is None
    assert pixels_of(item_of(fresh, picture(RAMP))).tolist() == RAMP


def test_a_codec_that_hangs_costs_one_icon(fresh, failing_codec, monkeypatch):
    hanging = failing_codec("signal.pause()")
    assert item_of(fresh, image())
    with monkeypatch.context() as patch:
        patch.setattr(pool, "ICON_STALL_S", 0)
        assert item_of(fresh, *hanging) is None
    assert pixels_of(item_of(fresh, picture(RAMP))).tolist() == RAMP


@pytest.mark.parametrize("statement", ["signal.raise_signal(signal.SIGKILL)", "raise MemoryError"])
def test_want_of_memory_is_our_fault(fresh, failing_codec, statement):
    with pytest.raises(OSError):
        item_of(fresh, *failing_codec(statement, "numpy.rint"))


@pytest.mark.parametrize("program", ["/bin/false", "/nonexistent"])
def test_a_process_that_cannot_start_is_our_fault(fresh, monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    with pytest.raises(OSError):
        item_of(fresh, image())


def test_what_the_tick_raises_passes_through_and_ends_the_process(fresh, failing_codec):
    others = workers()

    def tick():
        if workers() - others:
            raise ConversionError("cancelled")

    with pytest.raises(ConversionError, match="cancelled"):
        item_of(fresh, *failing_codec("signal.pause()"), tick)
    assert workers() == others


def test_the_service_does_not_load_what_draws():
    code = "import sys, appliance.encoding.icons; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "appliance.encoding.decoders" in loaded
    assert not {"imagecodecs", "appliance.encoding.images.frames"} & set(loaded)


def test_a_process_whose_service_was_killed_ends_in_silence():
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs:
        theirs.send(b"an answer that is never read")
        ours.close()
        ended = subprocess.run([sys.executable, "-m", pool.__name__], stdin=theirs, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")

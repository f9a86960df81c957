import io
import tempfile

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from appliance.encoding.dataset.source import Source
from appliance.encoding.dataset.syntaxes import EXPLICIT_LAYOUT
from appliance.encoding.dataset.transcode import ConversionError, transcode
from appliance.encoding.images.decompress import decompress
from tests.support import dcmtk
from tests.support.encoded import by_pillow, j2k
from tests.support.objects import BIG, EXPLICIT, data_set, element, from_bytes, image, save, spliced, to_bytes
from tests.support.phantoms import pixels

EIGHT_BITS = {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7}


def compressed(instance, frames):
    instance.PixelData = encapsulate(frames)
    instance["PixelData"].VR, instance["PixelData"].is_undefined_length = "OB", True
    return instance


def lossless(pixels, bits=8):
    return bytes(imagecodecs.jpeg8_encode(pixels, lossless=True, predictor=1, bitspersample=bits))


def decompressed(instance, syntax=uid.JPEGLosslessSV1, to=EXPLICIT, **options):
    data, target = to_bytes(instance), io.BytesIO()
    with tempfile.TemporaryFile(buffering=0) as file:
        decompress(file.fileno(), 0, file.write(data), syntax, target, to, **options)
    return from_bytes(target.getvalue(), to)


@pytest.mark.integration
def test_lossless_jpeg_wraps_a_sample_as_dcmtk_does(tmp_path):
    # Two pixels: 128 - 76 = 52, then 52 - 180, which is 128 in eight bits. The codes are 00 and 01.
    header = bytes.fromhex(
        "ffd8 ffc3000b 08 0001 0002 01 011100 ffc40015 00 0002" + "00" * 14 + "0708 ffda0008 01 0100 010000"
    )
    bits = "00" + f"{127 - 76:07b}" + "01" + f"{255 - 180:08b}" + "11111"
    instance = compressed(
        image(Rows=1, Columns=2, **EIGHT_BITS), [header + int(bits, 2).to_bytes(3, "big") + b"\xff\xd9"]
    )
    dcmtk.run("dcmdjpeg", save(instance, tmp_path / "in", uid.JPEGLosslessSV1), tmp_path / "out")
    assert decompressed(instance).PixelData == pydicom.dcmread(tmp_path / "out").PixelData == bytes([52, 128])


@pytest.mark.parametrize("to", [EXPLICIT, BIG])
def test_frames_and_a_compressed_icon_are_all_decoded_into_the_allocated_bits(to):
    frames = np.random.default_rng(1).integers(0, 256, (3, 5, 5), dtype=np.uint8)
    small = {"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "Rows": 5, "Columns": 5, **EIGHT_BITS}
    icon = compressed(data_set(**small), [lossless(frames[1])])
    instance = image(size=5, BitsStored=8, HighBit=7, NumberOfFrames=3, IconImageSequence=[icon])
    result = decompressed(compressed(instance, list(map(lossless, frames))), to=to)
    assert result.BitsAllocated == 16
    assert np.array_equal(result.pixel_array, frames)
    assert result.IconImageSequence[0].PixelData == frames[1].tobytes() + b"\0"


def test_missing_frames_fail_the_conversion():
    instance = compressed(image(NumberOfFrames=3, **EIGHT_BITS), [lossless(np.zeros((4, 4), np.uint8))] * 2)
    with pytest.raises(ConversionError, match="2 of 3 frames"):
        decompressed(instance)


@pytest.mark.parametrize(
    ("cells", "declared"),
    [
        (pixels(8, 8)[:10], {"Rows": 64, "Columns": 10, **EIGHT_BITS}),
        (pixels(16, 16), EIGHT_BITS),
        (pixels(8, 8), {"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB", **EIGHT_BITS}),
        (pixels(8, 8, samples=3), EIGHT_BITS),
    ],
    ids=["rows and columns", "depth", "grey", "colour"],
)
def test_the_stream_overrules_the_attributes_and_they_are_changed_to_match(cells, declared):
    instance = compressed(image(64, **declared), [j2k(cells)])
    assert np.array_equal(decompressed(instance, uid.JPEG2000Lossless).pixel_array, cells)
    with pytest.raises(ConversionError, match=r"rows, columns and samples|deeper"):
        decompressed(instance, uid.JPEG2000Lossless, keep_attributes=True)


@pytest.mark.parametrize(
    ("declared", "options", "expected"), [("00", {}, "00"), (..., {}, "01"), ("00", {"irreversible": True}, "01")]
)
def test_the_data_set_is_believed_about_loss_only_where_the_stream_does_not_tell(declared, options, expected):
    stream = by_pillow(pixels(8, 8), "JPEG2000", no_jp2=True, tile_size=(32, 32), **options)
    instance = compressed(image(64, LossyImageCompression=declared, **EIGHT_BITS), [stream])
    assert decompressed(instance, uid.JPEG2000).LossyImageCompression == expected


def test_a_bare_stream_is_not_passed_off_as_uncompressed_pixels():
    with pytest.raises(ConversionError, match="neither in fragments"):
        decompressed(image(64, PixelData=j2k(pixels())), uid.JPEG2000Lossless)


def test_padding_an_odd_fragment_moves_the_offset_table_along():
    table = element(0xFFFEE000, "", (0).to_bytes(4, "little") + (11).to_bytes(4, "little"))
    items = table + element(0xFFFEE000, "", b"odd") + element(0xFFFEE000, "", b"even") + element(0xFFFEE0DD, "", b"")
    data, target = spliced(image(), element(0x7FE00010, "OB", items, 0xFFFFFFFF)), io.BytesIO()
    transcode(Source(data), EXPLICIT_LAYOUT, target, EXPLICIT_LAYOUT, keep_encapsulated=True)
    assert list(generate_frames(from_bytes(target.getvalue()).PixelData, number_of_frames=2)) == [b"odd\0", b"even"]

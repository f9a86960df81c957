import subprocess
import tempfile

import numpy as np
import pydicom
import pytest
from pydicom.encaps import generate_frames
from pydicom.pixels import pixel_array

from appliance.encoding.dataset.syntaxes import BASELINE, DEFLATED, EXTENDED, J2K, J2K_LOSSLESS, JPEG_LS, SV1
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.images import compress as compress_module
from appliance.encoding.images.compress import compress
from appliance.encoding.images.encoders import Encoder
from appliance.encoding.images.tasks import EncodingTask
from tests.support import dcmtk
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, from_bytes, save, to_bytes
from tests.support.phantoms import phantom, pixels

LOSSLESS = [SV1, JPEG_LS, J2K_LOSSLESS]
COLOUR = {"stored": 8, "bits": 8, "colour": "RGB"}
KINDS = {
    "unsigned": {},
    "all 16 bits": {"stored": 16},
    "signed": {"signed": True},
    "signed, all 16 bits": {"signed": True, "stored": 16},
    "8 bits, odd size": {"stored": 8, "bits": 8, "size": 33},
    "8 bits stored in 16": {"stored": 8},
    "signed, 8 bits stored in 16": {"stored": 8, "signed": True},
    "multi-frame": {"frames": 4},
    "colour": COLOUR,
    "colour by plane, multi-frame": COLOUR | {"planar": 1, "frames": 2},
    "YBR": COLOUR | {"colour": "YBR_FULL"},
}


def compressed(instance, to, syntax=EXPLICIT, **options):
    data = to_bytes(instance, syntax)
    with (
        tempfile.TemporaryFile(buffering=0) as source,
        tempfile.TemporaryFile() as target,
        tempfile.TemporaryFile() as plain,
        tempfile.TemporaryFile() as scratch,
    ):
        task = EncodingTask(0, source.write(data), syntax, to, is_kept=True, **options)
        compress(task, source.fileno(), target, plain, scratch)
        target.seek(0)
        return from_bytes(target.read(), to)


def decoded_elsewhere(result, folder, *options):
    syntax = result.file_meta.TransferSyntaxUID
    paths = save(result, folder / "in", syntax), folder / "out"
    if syntax in (J2K, J2K_LOSSLESS):
        subprocess.run(["gdcmconv", "--raw", *paths], check=True)
    else:
        dcmtk.run(*(["dcmdjpls"] if syntax == JPEG_LS else ["dcmdjpeg", *options]), *paths)
    return pydicom.dcmread(paths[1])


def samples_of(instance, **options):
    return pixel_array(from_bytes(to_bytes(instance)), **{"raw": True} | options)


@pytest.mark.parametrize("to", LOSSLESS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.integration
def test_dcmtk_and_gdcm_decode_a_lossless_result_to_the_same_pixels(tmp_path, kind, to):
    instance = phantom(**KINDS[kind])
    result = compressed(instance, to)
    decoded = decoded_elsewhere(result, tmp_path, "+cn")
    assert np.array_equal(samples_of(decoded), samples_of(instance))
    for keyword in ("BitsAllocated", "PixelRepresentation", "PhotometricInterpretation", "SOPInstanceUID"):
        assert decoded[keyword] == instance[keyword]
    assert (result.BitsStored, result.get("PlanarConfiguration", 0)) == (instance.BitsStored, 0)
    assert np.array_equal(result.pixel_array, samples_of(instance, raw=False))
    assert b"SPIFF" not in result.PixelData
    assert len(list(generate_frames(result.PixelData))) == instance.get("NumberOfFrames", 1)


@pytest.mark.parametrize(
    ("kind", "to", "level", "colour"),
    [
        ("8 bits, odd size", BASELINE, 90, "MONOCHROME2"),
        ("colour by plane, multi-frame", BASELINE, 90, "YBR_FULL_422"),
        ("YBR", BASELINE, 90, "YBR_FULL_422"),
        ("multi-frame", EXTENDED, 90, "MONOCHROME2"),
        ("signed", J2K, 5, "MONOCHROME2"),
        ("multi-frame", J2K, 5, "MONOCHROME2"),
        ("8 bits stored in 16", J2K, 5, "MONOCHROME2"),
        ("colour", J2K, 5, "YBR_ICT"),
    ],
)
@pytest.mark.integration
def test_dcmtk_and_gdcm_decode_a_lossy_result_to_similar_pixels(tmp_path, kind, to, level, colour):
    instance = phantom(**KINDS[kind])
    result = compressed(instance, to, level=level)
    assert result.PhotometricInterpretation == colour
    error = samples_of(decoded_elsewhere(result, tmp_path)).astype(int) - samples_of(instance, raw=False)
    assert np.abs(error).mean() < 0.01 * 2**instance.BitsStored
    assert np.abs(error).max() < 0.1 * 2**instance.BitsStored
    assert result.LossyImageCompressionRatio == pytest.approx(len(instance.PixelData) / len(result.PixelData), rel=0.1)


@pytest.mark.parametrize("undefined", [False, True])
def test_a_lossy_result_says_how_it_was_derived_and_keeps_what_was_said_before(undefined):
    instance = phantom(
        SpecificCharacterSet=["", "ISO 2022 IR 87"],
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
        DerivationDescription="再構成",
        DerivationCodeSequence=[data_set(CodeValue="113072", CodeMeaning="断面")],
    )
    sequence = instance["DerivationCodeSequence"]
    sequence.is_undefined_length = sequence[0].is_undefined_length_sequence_item = undefined
    result = compressed(instance, J2K, level=10, uid="1.2.3", series_uid="1.2.4")
    assert (result.SOPInstanceUID, result.SeriesInstanceUID) == ("1.2.3", "1.2.4")
    assert result.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
    assert (result.LossyImageCompression, result.LossyImageCompressionMethod) == ("01", "ISO_15444_1")
    assert result.LossyImageCompressionRatio == pytest.approx(10, rel=0.4)
    assert result.DerivationDescription.startswith("Lossy compression with JPEG 2000, ")
    assert result.DerivationDescription.endswith(":1; 再構成")
    steps = [(one.CodeValue, one.CodeMeaning) for one in result.DerivationCodeSequence]
    assert steps == [("113072", "断面"), ("113040", "Lossy Compression")]
    (source,) = result.SourceImageSequence
    assert source.ReferencedSOPInstanceUID == instance.SOPInstanceUID
    assert source.PurposeOfReferenceCodeSequence[0].CodeValue == "121320"


@pytest.mark.parametrize("syntax", [IMPLICIT, BIG, DEFLATED])
def test_private_elements_an_icon_and_what_follows_the_pixels_come_through_from_any_syntax(syntax):
    icon = data_set(Rows=2, Columns=2, BitsAllocated=8, SamplesPerPixel=1, PixelData=b"icon")
    icon["PixelData"].VR = "OB"
    instance = phantom(IconImageSequence=[icon], PixelData=pixels().astype(">u2" if syntax == BIG else "<u2").tobytes())
    for group in (0x0009, 0x7FE1):
        instance.private_block(group, "MAKER", create=True).add_new(1, "OB", b"\1\2\3\4")
    result = compressed(instance, JPEG_LS, syntax)
    assert np.array_equal(result.pixel_array, pixels())
    assert result[0x00091001].value == result[0x7FE11001].value == b"\1\2\3\4"
    assert result.IconImageSequence[0].PixelData == b"icon"
    assert list(result.keys()) == sorted(instance.keys())


@pytest.mark.parametrize(
    "instance",
    [
        phantom(PixelData=(pixels() | (pixels() > 3000).astype("<u2") << 15).tobytes()),
        phantom(signed=True, PixelData=(pixels(signed=True) & 0xFFF).tobytes()),
    ],
    ids=["an overlay", "no sign extension"],
)
@pytest.mark.integration
def test_unused_high_bits_are_kept_or_the_image_is_left_alone(tmp_path, instance):
    assert decoded_elsewhere(compressed(instance, SV1), tmp_path).PixelData == instance.PixelData
    for to, level in ((JPEG_LS, 0), (J2K_LOSSLESS, 0), (J2K, 10)):
        with pytest.raises(ConversionError, match="beyond Bits Stored"):
            compressed(instance, to, level=level)


@pytest.mark.parametrize(
    ("instance", "to", "reason"),
    [
        (phantom(bits=32), J2K_LOSSLESS, "8 or 16 bits"),
        (phantom(BitsAllocated=1, BitsStored=1), SV1, "8 or 16 bits"),
        (phantom(PixelData=..., BitsAllocated=32, FloatPixelData=bytes(4 * 64 * 64)), SV1, "no integer pixels"),
        (phantom(**COLOUR, PhotometricInterpretation="YBR_FULL_422"), SV1, "subsampled"),
        (phantom(HighBit=15), SV1, "High Bit"),
        (phantom(Rows=63), SV1, "not as long as its frames"),
        (phantom(DigitalSignaturesSequence=[data_set(MACIDNumber=1)]), SV1, "signed"),
        (phantom(ContentSequence=[data_set(DigitalSignaturesSequence=[])]), SV1, "signed"),
        (phantom(stored=8, bits=8, colour="PALETTE COLOR"), BASELINE, "never made lossy"),
        (phantom(SharedFunctionalGroupsSequence=[]), J2K, "never made lossy"),
        (phantom(signed=True), EXTENDED, "unsigned samples"),
        (phantom(stored=16), EXTENDED, "unsigned samples"),
    ],
)
def test_what_cannot_be_compressed_faithfully_is_refused(instance, to, reason):
    with pytest.raises(ConversionError, match=reason):
        compressed(instance, to, level=0 if to in LOSSLESS else 90)


@pytest.mark.parametrize(("to", "level", "fault"), [(SV1, 0, 0x8000), (JPEG_LS, 0, 1), (EXTENDED, 90, 0x800)])
def test_an_encoder_that_changes_the_last_frame_is_caught(monkeypatch, to, level, fault):
    real, last = Encoder.encode, pixels(frames=3)[-1]
    monkeypatch.setattr(Encoder, "encode", lambda self, one: real(self, one ^ fault * np.array_equal(one, last)))
    with pytest.raises(ConversionError, match="does not decode to"):
        compressed(phantom(frames=3), to, level=level)


def test_a_lost_attribute_is_caught(monkeypatch):
    monkeypatch.setattr(compress_module.Plain, "after_pixels", lambda self: [])
    with pytest.raises(ConversionError, match="same attributes"):
        compressed(phantom(DataSetTrailingPadding=b"\0\0"), SV1)

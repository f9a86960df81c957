import random
import tempfile

import pytest
from pydicom import uid

from appliance.encoding.dataset.attributes import tags_of
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import CutOffError, Source, open_source
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, element, image, to_bytes

TAGS = tags_of("PatientName ReferencedImageSequence")
DEFLATED = uid.DeflatedExplicitVRLittleEndian


def sample(undefined):
    instance = image(
        SOPInstanceUID="1.2",
        StudyInstanceUID="1.3",
        SeriesInstanceUID="1.4",
        ReferencedImageSequence=[data_set(ReferencedSOPInstanceUID="1.5")],
    )
    instance["ReferencedImageSequence"].is_undefined_length = undefined
    instance.ReferencedImageSequence[0].is_undefined_length_sequence_item = undefined
    return instance


def scan_file(data, syntax):
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(b"before" + data + b"after")
        return scan(open_source(file.fileno(), 6, len(data), syntax), syntax, TAGS)


@pytest.mark.parametrize("undefined", [False, True])
@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, BIG, DEFLATED])
def test_the_same_attributes_come_from_every_syntax(syntax, undefined):
    result = scan_file(to_bytes(sample(undefined), syntax), syntax)
    assert (result.fault, result.pixel_bytes, result.attributes["Rows"]) == (None, 32, "4")
    assert result.attributes["ReferencedImageSequence"] == [{"ReferencedSOPInstanceUID": "1.5"}]


@pytest.mark.parametrize("undefined", [False, True])
@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT])
def test_a_cut_anywhere_but_between_elements_is_noticed(syntax, undefined):
    instance = sample(undefined)
    data = to_bytes(instance, syntax)
    boundaries = {len(to_bytes(instance[: element.tag], syntax)) for element in instance}
    assert {size for size in range(len(data)) if not scan_file(data[:size], syntax).fault} == boundaries


def test_a_deflated_stream_that_is_cut_off_is_noticed():
    data = to_bytes(image(size=600), DEFLATED)
    assert scan_file(data, DEFLATED).fault is None
    for size in (0, 10, len(data) // 2, len(data) - 3):
        assert isinstance(scan_file(data[:size], DEFLATED).fault, CutOffError)


@pytest.mark.parametrize(
    ("fragments", "after", "is_whole"),
    [
        ([b"one\xff\xd9", b"two\xff\xd9"], bytes(8), True),
        ([b"one\xff\xd9", b"tw", b"o\xff\xd9"], bytes(100_000), True),
        ([b"one\xff\xd9", b"two\xff\xd9"], bytes(8) + element(0xFFFCFFFC, "OB", b"pads"), True),
        ([b"one\xff\xd9", b"two\xff\xd9"], b"", False),
        ([b"one\xff\xd9", b"tw\0\0\0"], bytes(8), False),
        ([b"on", b"e\xff\xd9"], bytes(8), False),
        ([b"one\xff\xd9", b"two\xff\xd9"], bytes(16) + b"more", False),
    ],
    ids=["eight", "many", "before an element", "none", "in a frame", "for a frame", "before junk"],
)
def test_zeros_stand_for_the_last_delimiter_only_after_whole_frames(fragments, after, is_whole):
    items = b"".join(element(0xFFFEE000, "", one) for one in (b"", *fragments))
    data = to_bytes(image(NumberOfFrames=2, PixelData=...)) + element(0x7FE00010, "OB", items, 0xFFFFFFFF) + after
    assert (scan_file(data, uid.JPEGBaseline8Bit).fault is None) == is_whole


@pytest.mark.parametrize(("last", "is_whole"), [(b"\x81\x00" * 8, True), (b"\x81\x07" + bytes(14), False)])
def test_zeros_that_begin_within_a_frame_with_no_end_marker_are_a_fault(last, is_whole):
    items = b"".join(element(0xFFFEE000, "", one) for one in (b"", last))
    data = to_bytes(image(PixelData=...)) + element(0x7FE00010, "OB", items, 0xFFFFFFFF) + bytes(8)
    assert (scan_file(data, uid.RLELossless).fault is None) == is_whole


def test_explicit_data_announced_as_implicit_is_read():
    assert scan(Source(to_bytes(image())), IMPLICIT, TAGS).attributes["PatientName"] == "Phantom^One"


def test_changed_bytes_never_raise_and_read_the_same_by_the_slow_way_and_the_fast():
    rng, faults = random.Random(1), 0
    for _ in range(1500):
        syntax = rng.choice([IMPLICIT, EXPLICIT, BIG])
        data = bytearray(to_bytes(sample(rng.random() < 0.5), syntax))
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(len(data))] = rng.choice([0, 0xFF, 0xFE, 0xE0, 0x1B, rng.randrange(256)])
        one, other = scan(Source(bytes(data)), syntax, TAGS, census=True), scan_file(bytes(data), syntax)
        assert (one.attributes, str(one.fault)) == (other.attributes, str(other.fault))
        faults += bool(one.fault)
    assert 200 < faults < 1400


@pytest.mark.parametrize("census", [False, True])
def test_an_item_out_of_place_is_a_fault_even_if_its_length_reads_as_a_vr(census):
    data = to_bytes(image()) + element(0xFFFEE000, "UI", b"")
    assert "out of place" in str(scan(Source(data), EXPLICIT, TAGS, census=census).fault)

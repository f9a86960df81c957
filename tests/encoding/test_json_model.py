import json
import random
import struct

import pytest
from pydicom import Dataset, dcmread

from appliance.encoding import json_model, xml_model
from appliance.encoding.dataset.source import MalformedError, Source
from tests.support.corpus import SPECIMENS
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, element, to_bytes


def model_of(data, syntax=EXPLICIT):
    return json_model.of_data_set(Source(data), syntax, None, "bulk")


def values_of(read):
    """Of the public attributes that both write in line."""
    return {
        one.tag: [values_of(item) for item in one.value] if one.VR == "SQ" else None if one.is_empty else one.value
        for one in read
        if one.tag.element and not one.is_private and one.VR not in ("OB", "OW", "FL") and one.tag != 0x00080005
    }


@pytest.mark.parametrize(
    "name", ["CT_small.dcm", "MR_small_implicit.dcm", "MR_small_bigendian.dcm", "rtplan.dcm", "test-SR.dcm"]
)
def test_pydicom_reads_the_model_as_it_reads_the_file(name):
    specimen = SPECIMENS[name]
    text = json.dumps(model_of(specimen.data, specimen.syntax))
    assert values_of(Dataset.from_json(text, lambda _: b"")) == values_of(dcmread(specimen.path))


@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, BIG])
def test_the_model_does_not_depend_on_the_syntax(syntax):
    values = {"FrameIncrementPointer": 0x00181063, "PixelRepresentation": 1, "ImageType": ["A", "", "B"]}
    read = data_set(**values)
    read.add_new("SmallestImagePixelValue", "SS", -2)
    assert model_of(to_bytes(read, syntax), syntax) == {
        "00080008": {"vr": "CS", "Value": ["A", None, "B"]},
        "00280009": {"vr": "AT", "Value": ["00181063"]},
        "00280103": {"vr": "US", "Value": [1]},
        "00280106": {"vr": "SS", "Value": [-2]},
    }


@pytest.mark.parametrize(
    ("vr", "data", "values"),
    [
        ("DS", b"1,5\\x\\1e3 ", [1.5, None, 1000]),
        ("DS", b"NaN ", None),
        ("IS", b"+7\\2.0", [7, 2]),
        ("FD", struct.pack("<2d", float("nan"), float("-inf")), ["NaN", "-Infinity"]),
        ("UV", struct.pack("<Q", 2**64 - 1), [2**64 - 1]),
        ("LT", b"a\\b ", ["a\\b"]),
    ],
)
def test_odd_values_become_valid_json(vr, data, values):
    encoded = struct.pack("<HH2s2xL", 9, 0x1001, b"UV", 8) + data if vr == "UV" else element(0x00091001, vr, data)
    assert model_of(encoded)["00091001"].get("Value") == values


def test_any_data_set_that_can_be_walked_can_be_written_as_json_and_xml():
    chance, sound, written = random.Random(1), SPECIMENS["test-SR.dcm"].data, 0
    for _ in range(150):
        data = bytearray(sound)
        for _ in range(3):
            data[chance.randrange(len(data))] = chance.randrange(256)
        try:
            model = model_of(bytes(data))
        except MalformedError:
            continue
        written += bool(json.dumps(model, allow_nan=False) and xml_model.encode(model))
    assert written > 50

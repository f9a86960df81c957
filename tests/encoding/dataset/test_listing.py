import os

import pytest

from appliance.encoding.dataset import listing
from appliance.encoding.dataset.source import open_source
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, image, to_bytes


def listed(tmp_path, data, syntax=EXPLICIT):
    (tmp_path / "data").write_bytes(data)
    with (tmp_path / "data").open("rb") as file:
        source = open_source(file.fileno(), 0, os.fstat(file.fileno()).st_size, syntax)
        return list(listing.lines(source, syntax, None))


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, BIG])
def test_every_element_is_listed_at_its_depth_and_in_its_character_set(tmp_path, syntax):
    items = [data_set(CodeMeaning="Голова"), data_set(CodeMeaning="Шея")]
    instance = image(SpecificCharacterSet="ISO_IR 144", AnatomicRegionSequence=items, TextValue="x" * 20_000)
    lines = listed(tmp_path, to_bytes(instance, syntax), syntax)
    assert [one.name for one in lines if one.tag] == [one.name for one in instance.iterall()]
    assert [(one.depth, one.value) for one in lines if one.depth] == [(1, ""), (2, "Голова"), (1, ""), (2, "Шея")]
    shown = {one.name: one.remark or one.value for one in lines}
    wanted = {"Rows": "4", "SOP Class UID": "CT Image Storage", "Text Value": "20,000 bytes", "Pixel Data": "32 bytes"}
    assert wanted.items() <= shown.items()


def test_what_is_cut_off_is_listed_as_far_as_it_goes(tmp_path):
    *sound, last = listed(tmp_path, to_bytes(image())[:-10])
    assert "Patient's Name" in [one.name for one in sound]
    assert last.name == "The rest cannot be read"

from dataclasses import replace
from pathlib import Path

import pytest

from appliance.errors import UnconfirmedError
from appliance.system.storage import erasure
from appliance.system.storage.disks import Device
from appliance.system.volume_mounts.volume_choice import file_system_to_keep

USED = Device(Path("/dev/sdb"), 1 << 30, serial="S1", signature="ext4", uuid="1234", insertion=7)


def question(disk, typed="", archives=None):
    with pytest.raises(UnconfirmedError) as raised:
        erasure.confirm([disk], typed, archives)
    return raised.value


@pytest.mark.parametrize("change", [{"serial": "S2"}, {"uuid": "5678"}, {"insertion": 8}])
def test_the_answer_erases_only_the_disk_that_was_shown(change):
    answer = question(USED).phrase
    erasure.confirm([USED], answer)
    assert file_system_to_keep(USED, answer) is None
    assert "no longer what was shown" in str(question(replace(USED, **change), answer))
    erasure.confirm([replace(USED, **change)], "erase sdb")


def test_a_blank_disk_needs_no_answer_and_takes_none_meant_for_another(tmp_path):
    (tmp_path / "sdb").write_bytes(bytes(4096))
    blank = Device(tmp_path / "sdb", 4096)
    erasure.confirm([blank], "")
    assert "no longer what was shown" in str(question(blank, question(USED).phrase))


def test_the_question_says_which_images_would_be_lost():
    assert "(serial S1) holds an archive of 3 images" in str(question(USED, archives={"sdb": "an archive of 3 images"}))

from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

from appliance.system.archive_disk.disk_choice import Format, Mount, Wait, choose
from appliance.system.storage.disks import DATA_LABEL, VOLUME_LABEL, Device, Role

MB = 1 << 20


def disk(path: Path, size_mb: int = 1000, **fields: Any) -> Device:
    with path.open("wb") as file:
        file.truncate(size_mb * MB)
    return Device(path, size_mb * MB, **fields)


def archive(path: Path, uuid: str) -> Device:
    return disk(path, signature="ext4", label=DATA_LABEL, uuid=uuid)


def test_one_blank_disk_is_formatted(tmp_path: Path) -> None:
    blank = disk(tmp_path / "b")
    assert choose([disk(tmp_path / "a", signature="ntfs"), blank], None) == Format((blank,))


def test_two_alike_become_a_mirror(tmp_path: Path) -> None:
    pair = disk(tmp_path / "a"), disk(tmp_path / "b", 1004)
    assert choose(pair, None) == Format(pair)


@pytest.mark.parametrize("sizes", [(), (100,), (1000, 2000), (1000, 1000, 1000)])
def test_other_sets_of_blank_disks_are_left_to_the_engineer(tmp_path: Path, sizes: tuple[int, ...]) -> None:
    assert isinstance(choose([disk(tmp_path / str(at), size) for at, size in enumerate(sizes)], None), Wait)


@pytest.mark.parametrize("fields", [{"signature": "gpt"}, {"signature": "ext4"}, {"removable": True}])
def test_a_used_or_removable_disk_is_left_alone(tmp_path: Path, fields: dict[str, Any]) -> None:
    assert isinstance(choose([disk(tmp_path / "a", **fields)], None), Wait)


@pytest.mark.parametrize(("offset", "length"), [(0, 1), (1000 * MB - 1, 1), (333 * MB, 4 * MB)])
def test_data_without_a_signature_is_left_alone(tmp_path: Path, offset: int, length: int) -> None:
    used = disk(tmp_path / "a")
    with used.path.open("r+b") as file:
        file.seek(offset)
        file.write(b"x" * length)
    assert isinstance(choose([used], None), Wait)


def test_a_volume_is_left_alone(tmp_path: Path) -> None:
    volume = disk(tmp_path / "a", signature="ext4", label=VOLUME_LABEL)
    assert volume.role() is Role.VOLUME
    assert isinstance(choose([volume], None), Wait)


def test_a_disk_that_cannot_be_read_is_not_blank(tmp_path: Path) -> None:
    assert isinstance(choose([Device(tmp_path / "gone", 1000 * MB)], None), Wait)


def test_a_blank_disk_does_not_stand_in_for_a_lost_archive(tmp_path: Path) -> None:
    assert isinstance(choose([disk(tmp_path / "a")], "ours"), Wait)


def test_another_appliances_disk_is_adopted_before_any_is_formatted(tmp_path: Path) -> None:
    theirs = archive(tmp_path / "b", "theirs")
    assert choose([disk(tmp_path / "a"), theirs], None) == Mount(theirs)


def test_among_archives_only_our_own_is_taken(tmp_path: Path) -> None:
    both = [archive(tmp_path / "a", "theirs"), archive(tmp_path / "b", "ours")]
    assert choose(both, "ours") == Mount(both[1])
    assert isinstance(choose(both, None), Wait)


def test_a_mirror_is_awaited_and_then_counts_once(tmp_path: Path) -> None:
    members = [disk(tmp_path / name, signature="linux_raid_member", label="appliance:data") for name in "ab"]
    assert isinstance(choose([members[0], disk(tmp_path / "blank")], None), Wait)
    array = archive(tmp_path / "md", "ours")
    assert choose([replace(member, children=(array,)) for member in members], None) == Mount(array)

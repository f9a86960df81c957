from dataclasses import replace
from pathlib import Path

import pytest

from appliance.errors import ApplianceError
from appliance.system.storage.disks import DATA_LABEL, VOLUME_LABEL, Device
from appliance.system.volume_mounts.attachments import Attachment
from appliance.system.volume_mounts.volume_choice import Export, check_free, file_system_to_keep

ERASE = "erase sdb"


def disk(*parts, **fields):
    return Device(Path("/dev/sdb"), 1 << 30, children=parts, **{"signature": "gpt", **fields})


def part(signature, **fields):
    return Device(Path("/dev/sdb1"), 1 << 29, kind="part", signature=signature, uuid="1234", **fields)


@pytest.mark.parametrize("signature", ["ext4", "exfat"])
def test_a_usable_file_system_is_kept_unless_the_words_are_typed(signature):
    used = disk(part("vfat"), usable := part(signature))
    assert file_system_to_keep(used, "") == file_system_to_keep(used, "repair") == usable
    assert file_system_to_keep(used, ERASE) is None


def test_a_volume_is_kept_whatever_is_typed():
    ours = part("exfat", label=VOLUME_LABEL)
    assert file_system_to_keep(disk(part("ext4"), ours), ERASE) == ours


@pytest.mark.parametrize("other", [disk(), disk(part("ntfs")), disk(part("vfat")), disk(part("ext4"), part("exfat"))])
def test_anything_else_has_to_be_formatted(other):
    assert file_system_to_keep(other, "") is None


@pytest.mark.parametrize(
    "taken",
    [
        disk(part("ext4", partition_label="appliance-state")),
        disk(signature="ext4", label=DATA_LABEL, uuid="1234"),
        disk(part("ext4", label=DATA_LABEL)),
        disk(signature="linux_raid_member", label="appliance:data"),
    ],
)
def test_a_system_or_data_disk_is_refused(taken):
    with pytest.raises(ApplianceError, match="system or data disk"):
        file_system_to_keep(taken, ERASE)


def test_a_source_has_one_name_and_a_name_moves_only_while_it_is_away():
    shelf = Attachment("A", uuid="1234")
    check_free(shelf, [shelf], mounted=True)
    check_free(replace(shelf, uuid="5678"), [shelf], mounted=False)
    with pytest.raises(ApplianceError, match="is mounted from"):
        check_free(Attachment("A", export="nas:/a"), [shelf], mounted=True)
    with pytest.raises(ApplianceError, match="the volume A already"):
        check_free(replace(shelf, name="B"), [shelf], mounted=False)


@pytest.mark.parametrize(
    ("text", "host", "whole"),
    [("nas.lan:/a/b/", "nas.lan", "nas.lan:/a/b"), ("n:/", "n", "n:/"), ("[fd00::1]:/a", "fd00::1", "[fd00::1]:/a")],
)
def test_an_export_has_one_spelling(text, host, whole):
    assert (Export.parse(text).host, str(Export.parse(text))) == (host, whole)


@pytest.mark.parametrize("text", ["nas:a", ":/a", "-o:/a", "nas:/a,hard", "nas:/a b", "nas:/a\n", "s3://bucket"])
def test_what_is_no_export_is_refused(text):
    with pytest.raises(ApplianceError, match="HOST:/path"):
        Export.parse(text)

from dataclasses import replace
from pathlib import Path

from appliance.system.storage.disks import DATA_LABEL, VOLUME_LABEL, Device
from appliance.system.volume_mounts.attachments import Attachment, Attachments

SHELF, NAS = Attachment("SHELF", uuid="1234"), Attachment("NAS", export="nas:/a")


def test_they_are_remembered_until_they_are_forgotten(tmp_path):
    record = Attachments(tmp_path / "record")
    for one in (SHELF, NAS):
        record.put(one.name, one)
    assert Attachments(tmp_path / "record").load() == {"SHELF": SHELF, "NAS": NAS}
    record.put("NAS", None)
    assert record.load() == {"SHELF": SHELF}
    record.forget_all()
    assert record.load() == {}


def test_a_disk_is_known_by_its_uuid_and_its_label(tmp_path):
    record = Attachments(tmp_path / "record")
    for one in (NAS, SHELF):
        record.put(one.name, one)
    disk = Device(Path("/dev/sdb"), 1 << 30, signature="ext4", label=VOLUME_LABEL, uuid="1234")
    assert record.name_of(disk) == record.name_of(Device(disk.path, 1 << 30, children=(disk,))) == "SHELF"
    for other in (replace(disk, uuid="5678"), replace(disk, uuid=""), replace(disk, label=DATA_LABEL)):
        assert record.name_of(other) is None


def test_a_damaged_record_does_not_stand_in_the_way(tmp_path):
    (tmp_path / "record").write_text("[{")
    record = Attachments(tmp_path / "record")
    record.put("NAS", NAS)
    assert record.load() == {"NAS": NAS}

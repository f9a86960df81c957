from dataclasses import replace
from pathlib import Path

import pytest

from appliance.errors import ApplianceError
from appliance.system.storage.disks import VOLUME_LABEL, Device
from appliance.system.storage.service_volume import choose

STICK = Device(Path("/dev/sdb"), 1 << 30, removable=True, signature="exfat")
DISC = Device(Path("/dev/sr0"), 1 << 29, kind="rom", removable=True, read_only=True, signature="udf")


def test_a_volume_is_never_the_stick():
    volume = replace(STICK, path=Path("/dev/sdc"), label=VOLUME_LABEL)
    assert choose([volume, STICK], writable=True) == STICK
    with pytest.raises(ApplianceError, match="no USB stick"):
        choose([volume, replace(volume, signature="gpt", label="", children=(volume,))], writable=False)


def test_a_disc_is_read_and_never_written():
    assert choose([DISC], writable=False) == DISC
    assert choose([replace(DISC, label="APPLIANCE"), STICK], writable=True) == STICK
    with pytest.raises(ApplianceError, match="can be written"):
        choose([DISC], writable=True)


def test_among_several_only_the_label_decides():
    with pytest.raises(ApplianceError, match="several"):
        choose([DISC, STICK], writable=False)
    labelled = replace(STICK, label="Appliance")
    assert choose([DISC, labelled], writable=False) == labelled


def test_a_disc_image_on_a_stick_counts_once():
    image = replace(STICK, signature="iso9660", children=(replace(STICK, path=Path("/dev/sdb1"), signature="iso9660"),))
    assert choose([image], writable=False) == image

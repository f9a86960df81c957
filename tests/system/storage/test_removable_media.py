import os
import subprocess
from pathlib import Path

import pytest

from appliance.errors import ApplianceError
from appliance.system.storage import mounts, service_volume
from appliance.system.storage.disks import Device
from appliance.system.storage.removable_media import MountLease, within
from tests.support.waiting import wait_for


@pytest.fixture
def mounted(monkeypatch):
    points = []
    monkeypatch.setattr(service_volume, "require", lambda writable: Device(Path("/dev/sdb"), 1, signature="ext4"))
    monkeypatch.setattr(mounts, "mount", lambda kind, source, point, *options: points.append(point))
    monkeypatch.setattr(mounts, "unmount", points.remove)
    return points


@pytest.mark.integration
def test_the_medium_is_one_consoles_until_that_dies(tmp_path, mounted):
    lease = MountLease(tmp_path)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as console:
        assert lease.begin("/a", False, console.pid) == str(tmp_path / "a")
        with pytest.raises(ApplianceError, match="other console"):
            lease.begin("/", False, os.getpid())
        lease.end(os.getpid())
        assert mounted == [tmp_path]
        console.kill()
        wait_for(lambda: not mounted)


def test_a_refused_path_leaves_nothing_mounted(tmp_path, mounted):
    with pytest.raises(ApplianceError, match="on the stick or disc"):
        MountLease(tmp_path).begin("..", False, os.getpid())
    assert mounted == []


@pytest.mark.parametrize(("path", "place"), [(".", ""), ("/", ""), ("//etc", "etc"), ("a/./b/", "a/b"), ("..a", "..a")])
def test_a_path_starts_at_the_top_of_the_medium(tmp_path, path, place):
    assert within(tmp_path, path) == tmp_path / place


@pytest.mark.parametrize("path", ["..", "/../x", "a/../../x", "link", "link/x", "a\0b"])
def test_no_path_leads_out_of_it(tmp_path, path):
    (tmp_path / "link").symlink_to(tmp_path.parent)
    with pytest.raises(ApplianceError, match="on the stick or disc"):
        within(tmp_path, path)

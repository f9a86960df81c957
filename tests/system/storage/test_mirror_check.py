"""The kernel's side is a folder of files, changed as md changes them. tests/vm has the real one."""

import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from appliance.errors import ApplianceError, UnconfirmedError
from appliance.operator.commands import mirror
from appliance.settings.values import Settings
from appliance.system.health.checks.raid import raid
from appliance.system.storage import mounts
from appliance.system.storage.mirror_check import MirrorCheck

DAY_S = 86_400
SECTORS = 1 << 30


class Machine:
    def __init__(self, root):
        self.root, self.now, self.interval_days = root, 1.8e9, 30
        self.md = root / "sys/block/md127/md"
        self.md.mkdir(parents=True)
        (root / "sys/dev/block").mkdir(parents=True)
        (root / "sys/dev/block" / mounts.table()[Path("/")]).symlink_to(self.md.parent)
        self.show(uuid="one", component_size=SECTORS // 2, degraded=0)
        self.boot()

    def boot(self):
        self.show(sync_action="idle", last_sync_action="idle", sync_min=0, mismatch_cnt=0, sync_completed="none")
        settings = SimpleNamespace(settings_or_defaults=lambda: Settings(mirror_check_days=self.interval_days))
        self.mirror_check = MirrorCheck(Path("/"), self.root / "record.json", settings, self.root / "sys")

    def show(self, **files):
        for name, value in files.items():
            (self.md / name).write_text(f"{value}\n")

    def read(self, name):
        return (self.md / name).read_text().strip()

    def after(self, days=0, **files):
        """Let time pass and the kernel work, and return what the kernel is then told to do."""
        self.now += days * DAY_S
        self.show(**files)
        self.mirror_check.follow()
        return self.read("sync_action")

    def stop(self, mismatches, at=0):
        action = self.read("sync_action")
        return self.after(sync_action="idle", last_sync_action=action, sync_min=at, mismatch_cnt=mismatches)

    def health(self):
        (reading,) = raid(SimpleNamespace(root=self.root, appliance=self))
        return reading

    def shown(self):
        return " ".join(mirror._brief(self.mirror_check.describe()))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path)
    monkeypatch.setattr(time, "time", lambda: machine.now)
    return machine


def test_the_schedule_outlives_restarts(machine):
    assert [machine.after(days) for days in (0, 0.9, 0.2)] == ["idle", "idle", "check"]
    assert machine.stop(0) == "idle"
    for days, expected in ((15, "idle"), (14, "idle"), (2, "check")):
        machine.boot()
        assert machine.after(days) == expected
    machine.stop(0)
    assert machine.after(-400) == "check"  # The clock was wrong.
    machine.stop(0)
    machine.interval_days = 0
    assert (machine.after(1000), machine.health().state) == ("idle", "ok")
    assert "no sectors differ. No check is planned" in machine.shown()


def test_an_interrupted_check_goes_on_where_it_was_and_keeps_its_count(machine):
    machine.mirror_check.check()
    machine.after(sync_completed=f"{SECTORS // 4} / {SECTORS}", mismatch_cnt=128, last_sync_action="check")
    assert "is running: 25% done, 128 sectors differ so far" in machine.shown()
    machine.boot()
    assert (machine.after(), machine.read("sync_min")) == ("check", str(SECTORS // 4))
    assert (machine.stop(128, at=SECTORS // 2), machine.read("sync_min")) == ("check", str(SECTORS // 2))
    assert machine.mirror_check.describe()["last"] is None
    machine.stop(0)
    assert machine.mirror_check.describe()["last"]["mismatched_sectors"] == 256


def test_mismatches_are_an_alarm_until_a_confirmed_repair_has_ended(machine):
    machine.mirror_check.check()
    machine.stop(128)
    machine.boot()
    found = machine.health()
    assert (found.state, found.text, "`mirror repair`" in found.advice) == ("warning", "128 sectors differ", True)
    with pytest.raises(UnconfirmedError):
        machine.mirror_check.repair("")
    assert machine.read("sync_action") == "idle"
    machine.mirror_check.repair("repair mirror")
    assert (machine.read("sync_action"), machine.health().state) == ("repair", "warning")
    with pytest.raises(ApplianceError, match="a repair is under way"):
        machine.mirror_check.check()
    machine.stop(128)
    assert (machine.health().state, "128 sectors mended" in machine.shown()) == ("ok", True)


def test_a_check_that_loses_a_member_has_no_result_and_starts_again_after_the_rebuild(machine):
    machine.mirror_check.check()
    assert machine.after(degraded=1, sync_action="idle", last_sync_action="check", sync_min=0) == "idle"
    with pytest.raises(ApplianceError, match="not whole"):
        machine.mirror_check.check()
    assert machine.after(sync_action="recover") == "recover"
    assert "waits until the mirror is whole" in machine.shown()
    assert machine.after(degraded=0, sync_action="idle") == "check"
    assert machine.mirror_check.describe()["last"] is None


def test_a_single_disk_is_shown_as_no_mirror(machine):
    (machine.md / "sync_action").unlink()
    assert machine.shown().startswith("No mirror is in use")


def test_another_mirror_does_not_inherit_a_result(machine):
    machine.mirror_check.check()
    machine.stop(128)
    machine.after(uuid="two")
    assert (machine.health().state, machine.mirror_check.describe()["last"]) == ("ok", None)


def test_a_check_that_cannot_start_is_an_alarm(machine):
    (machine.md / "sync_min").unlink()
    (machine.md / "sync_min").mkdir()
    assert [machine.after(days) for days in (0, 2)] == ["idle", "idle"]
    assert (machine.health().state, "cannot be checked" in machine.health().text) == ("warning", True)

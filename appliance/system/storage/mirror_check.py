"""Have the kernel compare the mirror's members regularly, and remember what it found.

A check reads both disks whole, which finds a bad sector while the other disk can still replace it. The kernel forgets
its position and its count when the mirror stops, so both are kept here. See the kernel's admin-guide/md.rst, and md(4).
"""

import json
import logging
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from enum import StrEnum
from pathlib import Path

from appliance import confirmation, durable
from appliance.errors import ApplianceError
from appliance.settings.file import SettingsFile
from appliance.system.storage import mounts

log = logging.getLogger(__name__)

_DAY_S = 86_400
_SAVE_EVERY_SECTORS = 1 << 24  # 8 GiB: about a minute's work is done again after a restart.


class Action(StrEnum):
    """The words for `sync_action`. A repair also copies the first member's block over one that differs."""

    CHECK = "check"
    REPAIR = "repair"


@dataclass(frozen=True)
class _Record:
    """One mirror's last result, and its pass that has not ended. Times are in seconds since the epoch."""

    uuid: str
    first_seen: float
    ended: float | None = None
    ended_action: str | None = None
    mismatches: int = 0  # In sectors.
    action: str | None = None
    is_with_kernel: bool = False  # Until the pass is handed over, the kernel's figures are of an earlier one.
    position: int = 0  # In sectors.
    found_before: int = 0  # By this pass, before it was last interrupted.
    found_since: int = 0

    @property
    def found(self) -> int:
        return self.found_before + self.found_since

    def due(self, interval_days: int) -> float | None:
        """When the next check begins. The first comes after a day, since the mirror's past is not known."""
        if not interval_days:
            return None
        return self.ended + interval_days * _DAY_S if self.ended else self.first_seen + _DAY_S

    def beginning(self, action: Action | None) -> "_Record":
        return replace(self, action=action, is_with_kernel=False, position=0, found_before=0, found_since=0)


class MirrorCheck:
    """Schedules, starts and follows the checks of the mirror that is mounted at `mount_point`, if that is one."""

    def __init__(self, mount_point: Path, file: Path, settings: SettingsFile, sysfs: Path = Path("/sys")) -> None:
        self._mount_point, self._file, self._settings, self._sysfs = mount_point, file, settings, sysfs
        self._lock = threading.Lock()
        self._record: _Record | None = None
        with suppress(OSError, ValueError, TypeError):  # Then the mirror counts as never checked.
            self._record = _Record(**json.loads(file.read_bytes()))
        self._saved = self._record
        self.problem = ""

    def follow(self) -> None:
        """Note how far the kernel has come, and start or resume a check that is due. Call every few seconds."""
        problem = ""
        with self._lock:
            try:
                if md := self._md():
                    self._resume(md, self._begun_if_due(self._observe(md)))
            except OSError as error:
                problem = f"the mirror cannot be checked: {error.strerror}"
        if problem and problem != self.problem:
            log.error("%s", problem)
        self.problem = problem

    def check(self) -> None:
        self._begin(Action.CHECK)

    def repair(self, confirm: str) -> None:
        self._begin(Action.REPAIR, confirm)

    def mismatches(self) -> int:
        """Count the sectors in which the members are known to differ."""
        if not (record := self._record):
            return 0
        last = record.mismatches if record.ended_action == Action.CHECK else 0
        return max(last, record.found if record.action == Action.CHECK else 0)

    def describe(self) -> dict[str, object]:
        with self._lock:
            if not (md := self._md()):
                return {"is_mirror": False, "running": None, "last": None, "next": None, "problem": None}
            record = self._observe(md)
            size = 2 * int(_read(md, "component_size"))  # That is in KiB.
            running = record.action and {
                "action": record.action,
                "percent_done": 100 * record.position // max(size, 1),
                "mismatched_sectors": record.found,
                "waiting": _read(md, "sync_action") != record.action,
            }
        last = record.ended and {
            "action": record.ended_action,
            "ended": _shown(record.ended),
            "mismatched_sectors": record.mismatches,
        }
        due = None if running else record.due(self._interval_days())
        shown = {"running": running, "last": last, "next": due and _shown(due), "problem": self.problem or None}
        return {"is_mirror": True, **shown}

    def _begin(self, action: Action, confirm: str = "") -> None:
        with self._lock:
            record = self._observe(md := self._require_md())
            if int(_read(md, "degraded")):
                raise ApplianceError("the mirror is not whole, so there is nothing to compare; see `disk list`")
            if record.action:
                raise ApplianceError(f"a {record.action} is under way; `mirror show` tells how far it has come")
            if action is Action.REPAIR:
                consequence = (
                    "where the disks differ, the first one's block replaces the other's, whichever is right. An image "
                    "that this damages can be mended only from its copy on a volume"
                )
                confirmation.require(confirm, "repair mirror", consequence, objects=[record.uuid])
            self._resume(md, record.beginning(action))

    def _observe(self, md: Path) -> _Record:
        """Bring the record up to date with what the kernel shows."""
        record, uuid = self._record, _read(md, "uuid")
        if not record or record.uuid != uuid:
            record = _Record(uuid, time.time())
        if not record.action:
            return self._keep(record)
        doing = _read(md, "sync_action")
        if int(_read(md, "degraded")):  # A check starts again with the new member. A repair is not repeated unasked.
            record = record.beginning(Action.CHECK)
        elif doing == record.action:
            if (done := _read(md, "sync_completed").partition(" ")[0]).isdecimal():  # Or `none`, or `delayed`.
                record = replace(record, position=int(done), found_since=int(_read(md, "mismatch_cnt")))
        elif doing == "idle" and record.is_with_kernel and _read(md, "last_sync_action") == record.action:
            record = replace(record, found_since=int(_read(md, "mismatch_cnt")))
            # The kernel leaves the position there if it was interrupted, and 0 if it has reached the end.
            position = int(_read(md, "sync_min"))
            record = replace(record, position=position) if position else _ended(record)
        return self._keep(record)

    def _begun_if_due(self, record: _Record) -> _Record:
        due, now = record.due(self._interval_days()), time.time()
        is_clock_set_back = now < (record.ended or record.first_seen) - _DAY_S
        is_due = due is not None and (now >= due or is_clock_set_back)
        return record.beginning(Action.CHECK) if is_due and not record.action else record

    def _resume(self, md: Path, record: _Record) -> None:
        """Hand the record's pass to the kernel, if there is one and the mirror is whole and idle."""
        if record.action and _read(md, "sync_action") == "idle" and not int(_read(md, "degraded")):
            (md / "sync_min").write_text(str(record.position))
            (md / "sync_action").write_text(record.action)
            log.info("the mirror's %s %s", record.action, "goes on" if record.position else "has begun")
            record = replace(record, is_with_kernel=True, found_before=record.found, found_since=0)
        self._keep(record)

    def _keep(self, record: _Record) -> _Record:
        self._record, saved = record, self._saved
        is_near = saved and abs(record.position - saved.position) < _SAVE_EVERY_SECTORS
        if not (saved and is_near and replace(record, position=saved.position) == saved):
            with suppress(OSError):  # The state partition's own check reports that.
                durable.write_file(self._file, json.dumps(asdict(record)).encode())
                self._saved = record
        return record

    def _md(self) -> Path | None:
        if not (number := mounts.table().get(self._mount_point)):
            return None
        md = self._sysfs / "dev/block" / number / "md"
        return md if (md / "sync_action").exists() else None

    def _require_md(self) -> Path:
        if not (md := self._md()):
            raise ApplianceError("the data disk is not a mirror, or is not mounted; see `disk list`")
        return md

    def _interval_days(self) -> int:
        return self._settings.settings_or_defaults().mirror_check_days


def _ended(record: _Record) -> _Record:
    level = logging.WARNING if record.found else logging.INFO
    log.log(level, "the mirror's %s has ended; %d sectors differed", record.action, record.found)
    return replace(record.beginning(None), ended=time.time(), ended_action=record.action, mismatches=record.found)


def _read(md: Path, name: str) -> str:
    return (md / name).read_text().strip()


def _shown(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")

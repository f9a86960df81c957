"""Record the data disk's latest state on the system disk, so that an older copy of it can be recognised.

The data disk carries a stamp: a number in an extended attribute of its top folder, which only root can see. Each new
stamp is greater than the last, and is written to the data disk first and then to the record. A disk with a lower stamp
than the record's is out of date. Storing an image never waits for any of this.
"""

import errno
import json
import logging
import os
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from appliance import durable
from appliance.system.storage.superblock import Superblock

log = logging.getLogger(__name__)

XATTR_NAMESPACE = "trusted"  # Only root can write there.


@dataclass(frozen=True)
class Record:
    """The last stamp and the mirror members that were recorded for one archive's file system."""

    stamp: int = 0
    members: list[str] = field(default_factory=list)  # The UUIDs of the mirror's members when the stamp was written.
    is_final: bool = False  # The machine was shut down, and nothing was stored after the stamp.
    left: dict[str, int] = field(default_factory=dict)  # Former members, with the mirror's event count after each left.
    taken_in: list[list[str]] = field(default_factory=list)  # `Holdings.newest` of disks whose images were taken in.

    def advanced(self, stamp: int, members: Sequence[Superblock], *, is_final: bool) -> "Record":
        present, events = [one.member for one in members], max((one.events for one in members), default=0)
        left = dict.fromkeys(self.members, events) | self.left
        left = {member: count for member, count in left.items() if member not in present}
        return replace(self, stamp=stamp, members=present, is_final=is_final, left=left)

    def may_rejoin(self, superblock: Superblock) -> bool:
        """Whether this is a former member of the mirror that has not been written since it left."""
        return not superblock.ran_alone and superblock.events <= self.left.get(superblock.member, -1)

    def lacks_member(self, present: Collection[str]) -> bool:
        return not set(self.members) <= set(present)


class Progress:
    """Writes stamps to data disks, and keeps a `Record` for each, by the UUID of its file system."""

    def __init__(self, file: Path, machine_id: str) -> None:
        self._file = file
        # Each system disk has its own stamp, so that work done in another chassis cannot pass for ours.
        self._attribute = f"{XATTR_NAMESPACE}.appliance.{machine_id[:12]}"

    def records(self) -> Mapping[str, Record]:
        try:
            return {uuid: Record(**fields) for uuid, fields in json.loads(self._file.read_bytes()).items()}
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError, AttributeError):
            log.error("%s is damaged, so a data disk that is out of date may not be recognised", self._file)
            return {}

    def record(self, uuid: str) -> Record:
        return self.records().get(uuid, Record())

    def put(self, uuid: str, record: Record) -> None:
        records = {key: asdict(one) for key, one in {**self.records(), uuid: record}.items()}
        durable.write_file(self._file, json.dumps(records).encode())

    def stamp_on(self, top: Path) -> int:
        """Return the stamp of the file system mounted at `top`, or 0 if it has none."""
        try:
            return int(os.getxattr(top, self._attribute))
        except OSError as error:
            if error.errno != errno.ENODATA:
                raise
            return 0

    def advance(self, uuid: str, top: Path, members: Sequence[Superblock], *, is_final: bool = False) -> None:
        """Give the file system mounted at `top` a new stamp, and record it."""
        record = self.record(uuid)
        # The time keeps a stamp that a power cut left unrecorded from being given to another disk too.
        stamp = max(record.stamp + 1, self.stamp_on(top) + 1, time.time_ns() // 1_000_000)
        try:
            self._write_stamp(top, stamp)
        except OSError as error:  # A full or failing disk still has to give out its images.
            log.error("the data disk cannot be stamped: %s", error.strerror)
            self.put(uuid, replace(record, is_final=False))
        else:
            self.put(uuid, record.advanced(stamp, members, is_final=is_final))

    def _write_stamp(self, top: Path, stamp: int) -> None:
        fd = os.open(top, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if os.fstat(fd).st_dev == top.parent.stat().st_dev:  # systemd unmounts a disk that has been pulled.
                raise OSError(errno.ENODEV, "it is not mounted")
            os.setxattr(fd, self._attribute, b"%d" % stamp)
            os.fsync(fd)
        finally:
            os.close(fd)

"""Open stored instances for a DICOMweb client, and report the access to the audit trail and the storage policy."""

import os
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from flask import Response, request

from appliance.archive.corrections import outgoing
from appliance.archive.database.tables import copy_table
from appliance.archive.files import StoredFile
from appliance.archive.tiers.subjects import studies_of
from appliance.archive.tiers.tiered_storage import OfflineError
from appliance.audit.events import AuditTrail
from appliance.audit.message import Party
from appliance.jobs import recall
from appliance.web import context
from appliance.web.dicomweb import replies
from appliance.web.dicomweb.resources import Instance

REMEMBERED_S = 300
_MAX_REMEMBERED = 20_000


class _Recent:
    def __init__(self) -> None:
        self._since: dict[Hashable, float] = {}
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return (since := self._since.get(key)) is not None and time.monotonic() - since < REMEMBERED_S

    def add(self, key: Hashable) -> bool:
        """Remember a key, and return False if it was remembered already."""
        with self._lock:
            if key in self:
                return False
            self._since.pop(key, None)
            self._since[key] = time.monotonic()
            if len(self._since) > _MAX_REMEMBERED:
                del self._since[next(iter(self._since))]
            return True


_checked, _seen = _Recent(), _Recent()


def no_tick() -> None:
    """Do nothing, as the progress callback of a slow read: HTTP has no pending responses to send."""


class Client:
    """The client of one DICOMweb request, with its partition's tiered storage and audit trail.

    It stays valid while the answer is sent, when Flask's context is gone.
    """

    def __init__(self) -> None:
        actor, self.storage = context.visitor().command_context.actor, context.storage()
        self.party, self._description = Party(actor.name, actor.place), f"{actor.name} at {actor.place}"
        self.trail = AuditTrail(self.storage.directory, self.storage.settings_file)
        self._is_head = request.method == "HEAD"
        self._left_out: list[str] = []

    def __str__(self) -> str:
        return self._description

    def within_reach(self, instances: list[Instance]) -> list[Instance]:
        """Return the instances that can be read now, and request the volumes of those that are offline.

        Raises OfflineError if all are offline.
        """
        instances = self._without_lost(instances)
        if not (offline := recall.request_offline(self.storage, (one.file for one in instances))):
            return instances
        if len(offline) == len(instances):
            raise OfflineError(min(offline.values()))
        self.leave_out(f"{len(offline)} instances are offline; their volumes have been asked for")
        return [one for one in instances if one.file not in offline]

    def _without_lost(self, instances: list[Instance]) -> list[Instance]:
        """Leave out the instances that have no good copy, unless that is all of them.

        One damaged file would break off every answer that holds it, and keep the others from the client.
        """
        with self.storage.partition.reading() as db:
            lost = copy_table.lost(db, [one.file.number for one in instances])
        if not 0 < len(lost) < len(instances):
            return instances
        self.leave_out(f"{len(lost)} instances are damaged, and no good copy is left")
        return [one for one in instances if one.file.number not in lost]

    def leave_out(self, cause: str) -> None:
        self._left_out.append(cause)

    def owning_up(self, response: Response) -> Response:
        for cause in self._left_out:
            response.status_code = 206
            replies.warn(response, cause)
        return response

    @contextmanager
    def opened(self, file: StoredFile) -> Iterator[tuple[int, StoredFile]]:
        """Open an instance's file as it was received, without edits.

        A viewer comes back for each frame, so a file that has been verified is trusted for a while if it stays
        unchanged.
        """
        with ExitStack() as stack:
            fd = None
            with suppress(OSError):
                fd = stack.enter_context(self.storage.partition.files.path(file.number).open("rb")).fileno()
            if fd is None or _signature(fd, file) not in _checked:
                fd, file = stack.enter_context(self.storage.open(file, no_tick))
                _checked.add(_signature(fd, file))
            yield fd, file

    @contextmanager
    def corrected(self, file: StoredFile) -> Iterator[tuple[int, StoredFile]]:
        is_edited = outgoing.version_of(self.storage.partition, file) != file.sha256
        with outgoing.opened(self.storage, file, no_tick) if is_edited else self.opened(file) as found:
            yield found

    def took(self, instances: Sequence[Instance], failure: str = "", *, is_use: bool = True) -> None:
        files = [one.file for one in instances]
        if self.trail.is_on and not self._is_head:
            self.trail.sent(self.party, self.party, studies_of(self.storage.online, files), failure)
        if is_use and files and _seen.add((self.storage.name, instances[0].study_uid)):
            self.storage.note_use(files)
            self.storage.save_use()

    def saw(self, instances: Sequence[Instance], *, is_use: bool = True) -> None:
        """Audit a read of parts or pictures of instances, once per client and study in `REMEMBERED_S`.

        A viewer makes thousands of such requests, so the first stands for the rest.
        """
        key = (self.storage.name, instances[0].study_uid, self.party, is_use)
        if not self._is_head and _seen.add(key):
            self.took(instances, is_use=is_use)


def _signature(fd: int, file: StoredFile) -> Hashable:
    status = os.fstat(fd)
    return file.sha256, file.offset, status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns

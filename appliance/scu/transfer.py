"""Send instances to a station, for a C-MOVE or a job: one association for each batch, and another if it breaks."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

from appliance.archive.files import StoredFile
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.dataset.attributes import Attributes
from appliance.errors import CancelledError
from appliance.scu.delivery import Batch, Sender, UndeliverableError, batch_sender, plan, usable_syntaxes
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import outbound
from appliance.wire.association import Association
from appliance.wire.dimse import Command
from appliance.wire.framing import EndedError

MAX_BREAKS_IN_A_ROW = 3
_ANSWER_GRACE_S = 5  # A station that answers within this time is released after a cancel, and not aborted.


class FailureKind(Enum):
    """How a send failed: permanently, temporarily, or because no association could be opened."""

    PERMANENT = auto()
    TEMPORARY = auto()
    NO_ASSOCIATION = auto()


class Progress(Protocol):
    """The callbacks by which a transfer reports its results and learns that it should stop."""

    def keep_alive(self) -> None:
        """Do periodic work during a transfer. It is called several times a second, also in mid-message."""

    def checkpoint(self) -> None:
        """Do what `keep_alive` does, between messages, where CancelledError ends the transfer in good order."""

    def answered(self, file: StoredFile, response: Command) -> None: ...
    def failed(self, files: list[StoredFile], cause: str, kind: FailureKind) -> None: ...


@dataclass
class Transfer:
    """One transfer of stored instances to a station."""

    station: Station
    settings: Settings
    storage: TieredStorage
    progress: Progress
    fields: Attributes  # For each C-STORE request.
    _breaks: int = 0
    _was_cancelled_between_messages: bool = field(default=False, init=False)

    def run(self, files: Sequence[StoredFile]) -> None:
        for batch in plan(files, usable_syntaxes(self.settings, self.station)):
            self._breaks = 0
            self._send_batch(batch)

    def _send_batch(self, batch: Batch) -> None:
        waiting = deque(batch.files)
        while waiting:
            if not batch.contexts:
                return self._fail(list(waiting), "the SOP Class UID is too long to propose", FailureKind.PERMANENT)
            if self._breaks == MAX_BREAKS_IN_A_ROW:
                return self._fail(list(waiting), f"{self._breaks} associations in a row broke", FailureKind.TEMPORARY)
            try:
                association = self._call(batch)
            except outbound.CallError as error:
                return self._fail(list(waiting), str(error), FailureKind.NO_ASSOCIATION)
            try:
                with batch_sender(self.storage) as sender:
                    self._send(sender, association, waiting)
            except EndedError as error:
                association.connection.abort(error)
                self._breaks += 1
                self._fail([waiting.popleft()], str(error), FailureKind.TEMPORARY)
            except BaseException:
                if self._was_cancelled_between_messages:
                    association.release()
                else:
                    association.connection.abort()
                raise
            else:
                association.release()
        return None

    def _call(self, batch: Batch) -> Association:
        """Open an association. A stop waits for an instance in flight, but not for a station that does not answer."""
        association: Association | None = None
        grace_ends = time.monotonic() + _ANSWER_GRACE_S

        def tick() -> None:
            may_stop = not association and time.monotonic() > grace_ends
            (self.progress.checkpoint if may_stop else self.progress.keep_alive)()

        association = outbound.call(self.station, self.settings, batch.contexts, tick)
        return association

    def _send(self, sender: Sender, association: Association, waiting: deque[StoredFile]) -> None:
        progress = self.progress
        while waiting:
            self._checkpoint()
            try:
                response = sender.send(
                    association,
                    association.contexts.values(),
                    waiting[0],
                    self.fields,
                    following=waiting[1] if len(waiting) > 1 else None,
                    while_preparing=self._checkpoint,
                    while_sending=progress.keep_alive,
                )
            except UndeliverableError as error:
                # An archive with a full disk accepts no context at all.
                kind = (
                    FailureKind.PERMANENT if association.contexts and not error.is_temporary else FailureKind.TEMPORARY
                )
                progress.failed([waiting.popleft()], str(error), kind)
            else:
                self._breaks = 0
                progress.answered(waiting.popleft(), response)

    def _checkpoint(self) -> None:
        try:
            self.progress.checkpoint()
        except CancelledError:
            self._was_cancelled_between_messages = True
            raise

    def _fail(self, files: list[StoredFile], cause: str, kind: FailureKind) -> None:
        self.progress.failed(files, f"{self.station.ae_title}: {cause}", kind)

"""Count the sub-operations of a retrieve, and keep the requester informed (PS3.4 C.4.2.1.4 to C.4.2.1.9)."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from appliance.archive.files import StoredFile
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes
from appliance.errors import CancelledError
from appliance.scu.move import COUNTS, Moved
from appliance.scu.transfer import FailureKind
from appliance.services.exchange import Exchange
from appliance.wire.dimse import Command, is_warning
from appliance.wire.framing import EndedError
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_MAX_COUNT = 0xFFFF  # The counts are US.


class RequesterGoneError(Exception):
    """The requester's association has ended.

    It wraps the EndedError, so that code that handles the end of the destination's association does not catch it.
    """

    def __init__(self, cause: EndedError) -> None:
        self.cause = cause


class SubOperations:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._remaining: dict[int, StoredFile] = {}
        self.delivered: list[StoredFile] = []
        self.failures: list[StoredFile] = []
        self._completed = self._warnings = self._offline = 0
        self._relayed = Counter[str]()  # The counts of the forwarded moves that have ended.
        self._relayed_failures: list[str] = []
        self._relay: Moved | None = None
        self._falls_short = False
        self._first_cause = ""
        self._cancelled = self._gone = False
        self._last_response = time.monotonic()

    @property
    def sent(self) -> int:
        return (totals := self._totals())["Completed"] + totals["Warning"]

    def relay(self, moved: Moved) -> None:
        """Pass on the progress of a move that another archive makes for us."""
        self._relay = moved
        self._attend(respond=moved.status == Status.PENDING)

    def end_relay(self) -> None:
        if moved := self._relay:
            self._relayed.update(moved.counts | {"Remaining": 0})
            self._relayed_failures += moved.failed_uids
        self._relay = None

    def fall_short(self, cause: str) -> None:
        """Record that the retrieve may be incomplete: there may be instances that we could not even count."""
        self._falls_short, self._first_cause = True, self._first_cause or cause

    def expect(self, files: Iterable[StoredFile]) -> None:
        self._remaining = {file.number: file for file in files}

    def keep_alive(self) -> None:
        """Note a cancel, and send a pending response if one is due."""
        self._attend(respond=time.monotonic() - self._last_response >= self._exchange.settings.pending_interval_s)

    def checkpoint(self) -> None:
        """Call `keep_alive` at a point where the retrieve can stop, and raise CancelledError if it should."""
        self.keep_alive()
        if self._cancelled or self._exchange.association.connection.idle_interruption:
            raise CancelledError

    def offline(self, volumes: Mapping[StoredFile, str]) -> None:
        self._offline += len(volumes)
        if volumes:
            self._record_failure(list(volumes), f"offline: volume {min(volumes.values())} has been asked for")

    def answered(self, file: StoredFile, response: Command) -> None:
        status = response.number("Status")
        if status is not None and (status == Status.SUCCESS or is_warning(status)):
            self.completed(file, with_warning=bool(status))
        else:
            # The peer's own comment may name the patient, so it is not logged.
            self.failed([file], "the peer gave no status" if status is None else f"the peer answered {status:04X}")

    def completed(self, file: StoredFile, *, with_warning: bool = False) -> None:
        self._completed += not with_warning
        self._warnings += with_warning
        self.delivered.append(self._remaining.pop(file.number))
        self._attend(respond=True)

    def failed(self, files: list[StoredFile], cause: str, kind: FailureKind = FailureKind.PERMANENT) -> None:
        """Count files as failed, whatever the kind of setback: trying again is the requester's business."""
        self._record_failure(files, cause)
        if self._remaining:
            self._attend(respond=True)

    def finish(self, what: str) -> None:
        self._cancelled |= self._exchange.association.cancelled()
        if self._remaining and not self._cancelled:
            self._record_failure(list(self._remaining.values()), "the archive is shutting down")
        failed, warned = (totals := self._totals())["Failed"], totals["Warning"]
        if self._cancelled:
            status = Status.CANCELLED
        elif (failed or self._falls_short) and not self.sent:
            status = Status.OFFLINE if 0 < self._offline == failed else Status.CANNOT_PERFORM_SUB_OPERATIONS
        else:
            status = Status.SOME_SUB_OPERATIONS_FAILED if failed or warned or self._falls_short else Status.SUCCESS
        log.info("%s: %s, %d sent, %d failed, status %04X", self._exchange.caller, what, self.sent, failed, status)
        uids = "\\".join([*(one.sop_instance_uid for one in self.failures), *self._relayed_failures])
        failures: Attributes = {"FailedSOPInstanceUIDList": uids}
        data = attributes.encode(failures, self._exchange.layout, charsets.named("ISO_IR 192")) if uids else None
        self._exchange.respond(status, self._first_cause, fields=self._counts(remaining=self._cancelled), data=data)

    def _record_failure(self, files: list[StoredFile], cause: str) -> None:
        which = f"instance {files[0].sop_instance_uid}" if len(files) == 1 else f"{len(files)} instances"
        log.warning("%s: %s not sent: %s", self._exchange.caller, which, cause)
        self._first_cause = self._first_cause or cause
        self.failures += [self._remaining.pop(file.number) for file in files]

    def _attend(self, *, respond: bool) -> None:
        if self._gone:
            return
        try:
            self._cancelled = self._exchange.association.cancelled()
            if respond:
                self._exchange.respond(Status.PENDING, fields=self._counts(remaining=True))
                self._last_response = time.monotonic()
        except EndedError as error:
            self._gone = True
            raise RequesterGoneError(error) from None

    def _totals(self) -> dict[str, int]:
        own = (self._completed, self._warnings, len(self.failures), len(self._remaining))
        under_way = self._relay.counts if self._relay else {}
        return {
            name: count + self._relayed[name] + under_way.get(name, 0) for name, count in zip(COUNTS, own, strict=True)
        }

    def _counts(self, *, remaining: bool) -> Attributes:
        counts = {name: count for name, count in self._totals().items() if remaining or name != "Remaining"}
        return {f"NumberOf{name}Suboperations": str(min(count, _MAX_COUNT)) for name, count in counts.items()}

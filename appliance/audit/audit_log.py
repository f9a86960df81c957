"""The appliance's own audit log: who did what, and when, as one line of JSON for each entry.

Logins, logouts and denials also go to the DICOM audit trail.
"""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from appliance import clock, durable
from appliance.audit.actor import Actor
from appliance.audit.audit_inbox import AuditInbox
from appliance.audit.events import AuditTrail
from appliance.audit.message import Code
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 8 << 20
EARLIER_FILES = 3
BEGUN = "begun"
DENIED = "denied"
_AUTHENTICATIONS = {"login": Code.LOGIN, "PIN": Code.LOGIN, "logout": Code.LOGOUT}
_MAX_TEXT_CHARACTERS = 1000


ITSELF = Actor("appliance", "system")


@dataclass(frozen=True)
class Entry:
    when: str
    who: str
    where: str
    what: str
    outcome: str


class AuditLog:
    def __init__(self, directory: DataDirectory) -> None:
        self._files = [directory.service / f"audit{f'.{age}' if age else ''}.jsonl" for age in range(EARLIER_FILES + 1)]
        self._inbox = AuditInbox(directory)
        self._trail = AuditTrail(directory, SettingsFile(directory.settings))

    def record(self, actor: Actor, what: str, outcome: str = "done") -> None:
        """Append an entry to the log. Never raises: a full disk must not keep the engineer from mending it."""
        entry = Entry(clock.now(), actor.name, actor.place, what[:_MAX_TEXT_CHARACTERS], outcome[:_MAX_TEXT_CHARACTERS])
        folder = self._files[0].parent
        try:
            if actor == ITSELF and folder.exists() and not os.access(folder, os.W_OK):  # `serve`, on the appliance.
                self._inbox.add(entry.when, entry.what, entry.outcome)
            else:
                self._take_inbox()
                self._append(entry)
        except OSError as error:
            log.error("the audit log cannot be written (%s): %s did: %s", error.strerror, actor.name, entry.what)
        if kind := _AUTHENTICATIONS.get(what):
            self._trail.authenticated(actor, kind, "wrong name, password or PIN" if outcome == "failed" else "")
        elif outcome == DENIED:
            self._trail.denied(actor, f"denied: {what}")

    def entries(self) -> Iterator[Entry]:
        """Yield the entries, oldest first. A `begun` entry is left out if the next one is that action's outcome."""
        self._take_inbox()
        held = None
        for entry in self._written():
            is_end = held and entry.outcome != BEGUN and entry == replace(held, when=entry.when, outcome=entry.outcome)
            if held and not is_end:
                yield held
            held = entry if entry.outcome == BEGUN else None
            if not held:
                yield entry
        if held:
            yield held

    def _take_inbox(self) -> None:
        """Move in the entries that `serve` has left. Those that cannot be moved now stay for the next time."""
        with suppress(OSError):
            self._inbox.move(
                lambda when, what, outcome: self._append(Entry(when, ITSELF.name, ITSELF.place, what, outcome))
            )

    def _append(self, entry: Entry) -> None:
        newest = self._files[0]
        durable.make_directory(newest.parent)
        with durable.locked(newest.parent):
            if newest.exists() and newest.stat().st_size > MAX_FILE_BYTES:
                self._rotate()
            durable.append_line(newest, json.dumps(asdict(entry)).encode())

    def _written(self) -> Iterator[Entry]:
        for path in reversed(self._files):
            with suppress(FileNotFoundError), path.open("rb") as file:
                for line in file:
                    with suppress(ValueError, TypeError):  # Torn by a power cut.
                        yield Entry(**json.loads(line))

    def _rotate(self) -> None:
        for age in reversed(range(EARLIER_FILES)):
            with suppress(FileNotFoundError):
                durable.rename(self._files[age], self._files[age + 1])

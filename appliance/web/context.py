"""Give views the web process's shared state, the current request's user, and that user's partition.

`guard` has settled the user and the partition before any view runs.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from flask import current_app, g

from appliance import clock
from appliance.access.accounts import Accounts
from appliance.access.tokens import Tokens
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.audit.alerts import PERIOD_S, Alerts
from appliance.audit.audit_log import AuditLog
from appliance.audit.events import AuditTrail
from appliance.encoding.decoders import IDLE_S, Decoders
from appliance.errors import UnconfirmedError
from appliance.jobs import triggers
from appliance.operator.context import CommandContext, Dialog
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.web.passwords import Passwords
from appliance.web.sessions import Session, Sessions
from appliance.workers import UNTIL_WOKEN, Worker

_HOUSEKEEPING_S = 2


class Host:
    """The state that the web process shares between requests: settings, accounts, sessions and tiered storage."""

    def __init__(self, directory: DataDirectory) -> None:
        self.directory = directory
        self.settings = SettingsFile(directory.settings)
        self.accounts, self.tokens, self.audit = Accounts(directory), Tokens(directory), AuditLog(directory)
        self.alerts = Alerts(AuditTrail(directory, self.settings))
        self.passwords = Passwords(directory, self.audit)
        self.sessions = Sessions(lambda: self.settings.current().settings.web_idle_s)
        self.decoders = Decoders()
        self._storages: dict[str, TieredStorage] = {}
        self._lock = threading.Lock()
        self._requests, self._last_request = 0, -math.inf
        self._housekeeper, self._is_asleep = Worker("housekeeping", self._tidy_or_sleep, _HOUSEKEEPING_S), False

    def storage(self, partition: str) -> TieredStorage:
        with self._lock:
            if partition not in self._storages:
                settings = SettingsFile(self.directory.settings, partition)
                online = OnlineVolume(self.directory, settings, triggers)
                self._storages[partition] = TieredStorage(self.directory, settings, online, self.decoders)
            return self._storages[partition]

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """Count a request as in progress for the length of the block, and wake the housekeeping thread."""
        with self._lock:
            self._requests += 1
            if self._is_asleep:
                self._is_asleep = False
                self._housekeeper.woken.set()
        try:
            yield
        finally:
            with self._lock:
                self._requests -= 1
                self._last_request = time.monotonic()

    def keep_house(self) -> None:
        """Run the housekeeping loop: save the studies' use, retire idle decoders and sum up refusals.

        Once all is tidy, it closes the online volumes and sleeps until the next request.
        """
        self._housekeeper.run()

    def close(self) -> None:
        self._housekeeper.ask_to_stop()
        self._tidy(0, 0)

    def _tidy_or_sleep(self) -> float | None:
        clock.follow_zone()
        self._tidy(IDLE_S, PERIOD_S)
        with self._lock:
            if self._requests or time.monotonic() - self._last_request <= PERIOD_S + 2 * _HOUSEKEEPING_S:
                return None
            self._is_asleep = True
            for one in self._storages.values():  # Its disk or its partition may go while we sleep.
                one.online.close()
            return UNTIL_WOKEN

    def _tidy(self, idle_s: float, period_s: float) -> None:
        for one in list(self._storages.values()):
            one.save_use()
        self.decoders.retire(idle_s)
        self.alerts.sum_up(period_s)


class PageDialog(Dialog):
    """A command's dialog with a person at the pages. A question ends the command, and the next page asks it."""

    def confirm(self, question: UnconfirmedError) -> None:
        raise question


@dataclass(frozen=True)
class Visitor:
    """The authenticated user or token behind a request, with the context in which its commands run."""

    # Confined, with the visitor's role and partition. Its actor's place is the visitor's address.
    command_context: CommandContext
    session: Session | None = None  # None for a token.


def host() -> Host:
    found: Host = current_app.extensions["host"]
    return found


def visitor() -> Visitor:
    found: Visitor = g.visitor
    return found


def storage() -> TieredStorage:
    return host().storage(visitor().command_context.partition)

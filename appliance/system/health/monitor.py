"""Run the health checks, raise and clear alarms from their results, and send out each change."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from appliance import clock, durable
from appliance.errors import ApplianceError, printable
from appliance.settings.values import Settings
from appliance.system.health.alarms import CLEAR_AFTER_S, Board, BoardFile, Change, Event, Finding, Refusal
from appliance.system.health.channels import CHANNELS, MAIL, Channel, RecipientsRefusedError
from appliance.system.health.check import Check, Reading, State, checks
from appliance.system.health.probes import Probes

log = logging.getLogger(__name__)

RETRY_DELIVERY_S = 120
_PARTS_SHOWN = 3
_ROUND, _BOARD, _DELIVERY = "alarms", "alarms-board", "alarms-delivery"  # Locks. The second is taken last.
_LOCK_TIMEOUT_S = {_ROUND: 5, _BOARD: 5, _DELIVERY: 60}
_LEVELS = {State.CRITICAL: logging.CRITICAL, State.WARNING: logging.WARNING}


class Monitor:
    """Runs the health checks in rounds, and keeps the alarms up to date.

    With `continuous`, rounds follow one another, so a fault can be given time to pass. On a host, `serve` and any
    number of commands each have a monitor, and share the board through its file.
    """

    def __init__(self, probes: Probes, *, continuous: bool) -> None:
        self.probes = probes
        self._continuous = continuous
        self._is_shared = probes.appliance is None
        self._file = BoardFile(probes.directory)
        self._stamp = self._file_stamp()
        try:
            self.board = self._file.load()
        except (ApplianceError, OSError) as error:
            log.error("%s", error)
            self.board = Board()
        probes.grades, probes.acknowledged_at = self.board.grades, self.board.acknowledged_at
        probes.refused_recipients = self.board.refused_recipients
        self._saved = self._essence()
        self._retry_at: dict[str, float] = {}  # By channel, or by refused recipient.
        self._locks = {name: threading.Lock() for name in (_ROUND, _BOARD, _DELIVERY)}

    def round(self, *, fresh: bool = False, clear_at_once: bool = False) -> list[Finding]:
        with self._locked(_ROUND):
            if fresh:
                self.probes.forget()
            return self._run(checks(), clear_at_once=clear_at_once)

    def recheck(self, name: str) -> None:
        """Run one quick check now, without waiting for a round that is under way."""
        self._run([one for one in checks() if one.id == name], clear_at_once=False)

    def _run(self, chosen: list[Check], *, clear_at_once: bool) -> list[Finding]:
        self._refresh()
        results = [(one, examine(one, self.probes)) for one in chosen]
        clear_s = CLEAR_AFTER_S if self._continuous and not clear_at_once else 0
        with self._changing():
            for one, finding in results:
                raise_after_s = one.raise_after_s if self._continuous else 0
                self.board.take(finding, time.monotonic(), raise_after_s=raise_after_s, clear_after_s=clear_s)
        return [finding for _, finding in results]

    def acknowledge(self, name: str | None, who: str) -> None:
        with self._changing():
            self.board.acknowledge(name, who)

    def deliver(self) -> None:
        """Send each channel the alarm events that it has not had yet.

        Events that fail to be sent wait, also across a restart. A new channel starts with the next event. A recipient
        that the mail relay has refused is tried apart from the others, so that they get nothing twice.
        """
        self._refresh()
        has_news = any(self.board.delivered.get(channel.name, 0) < self.board.last_number for channel in CHANNELS)
        if has_news or any(map(self._may_try, self.board.refused)):
            with self._locked(_DELIVERY):
                self._refresh()
                settings = self.probes.settings.settings_or_defaults()
                for address in list(filter(self._may_try, self.board.refused)):
                    self._deliver_refused(address, settings)
                taken = tuple(address for address in settings.mail_to if address not in self.board.refused)
                for channel in CHANNELS:
                    self._deliver(channel, replace(settings, mail_to=taken))

    def _deliver(self, channel: Channel, settings: Settings) -> None:
        delivered, answers = self.board.delivered.get(channel.name, 0), dict[str, str]()
        if not (events := self.board.events_after(delivered)):
            return
        if channel.is_set(settings):
            if not self._may_try(channel.name):
                return
            try:
                channel.send(settings, events)
            except RecipientsRefusedError as error:
                answers.update(error.answers)
                self._put_off(error, *answers)
            except ApplianceError as error:
                self._put_off(error, channel.name)
                return
        with self._changing():
            self.board.delivered[channel.name] = events[-1].number
            news = {address: Refusal(answer, delivered) for address, answer in answers.items()}
            self.board.refused = self.board.refused | news  # Not in place: the checks read it on another thread.

    def _deliver_refused(self, address: str, settings: Settings) -> None:
        """Send a refused recipient what the others have had, after which it is one of them again."""
        if not (refusal := self.board.refused.get(address)):  # Another process was quicker.
            return
        others_have = self.board.delivered.get(MAIL.name, 0)
        events = [event for event in self.board.events_after(refusal.delivered) if event.number <= others_have]
        still_refused = {}
        try:
            if events and MAIL.is_set(settings) and address in settings.mail_to:
                MAIL.send(replace(settings, mail_to=(address,)), events)
        except RecipientsRefusedError as error:
            still_refused = {address: replace(refusal, answer=error.answers[address])}
            self._put_off(error, address)
        except ApplianceError as error:
            self._put_off(error, address)
            return
        with self._changing():
            others = {one: its for one, its in self.board.refused.items() if one != address}
            self.board.refused = others | still_refused

    def _may_try(self, target: str) -> bool:
        return time.monotonic() >= self._retry_at.get(target, 0)

    def _put_off(self, error: ApplianceError, *targets: str) -> None:
        log.error("%s", error)
        self._retry_at |= dict.fromkeys(targets, time.monotonic() + RETRY_DELIVERY_S)

    def test_channels(self) -> list[str]:
        settings = self.probes.settings.settings_or_defaults()
        if not (chosen := [channel for channel in CHANNELS if channel.is_set(settings)]):
            raise ApplianceError("alarms are sent nowhere; set syslog_server, or mail_server and mail_to")
        for channel in chosen:
            channel.send(settings, [Event(0, clock.now(), "test", Change.TEST, State.OK, "alarms will come this way")])
        return [channel.name for channel in chosen]

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._locked(_BOARD):
            self._reload()
            before = self.board.last_number
            yield
            for event in self.board.history:
                if event.number > before and self._continuous:
                    level = _LEVELS.get(event.state, logging.INFO) if event.change is Change.RAISED else logging.INFO
                    log.log(level, "%s", event)
            if self._essence() != self._saved:
                try:
                    self._file.save(self.board)
                    self._saved, self._stamp = self._essence(), self._file_stamp()
                except OSError as error:  # The board in memory goes on.
                    log.debug("the alarms cannot be saved: %s", error.strerror)

    @contextmanager
    def _locked(self, name: str) -> Iterator[None]:
        with self._locks[name], ExitStack() as stack:
            if self._is_shared:
                with suppress(OSError):  # On a full disk nothing is saved either.
                    durable.make_directory(self.probes.directory.service)
                    durable.touch(lock := self.probes.directory.service / f"{name}.lock")
                    _take_unless_stuck(lock, stack, _LOCK_TIMEOUT_S[name])
            yield

    def _refresh(self) -> None:
        with self._locks[_BOARD]:
            self._reload()

    def _reload(self) -> None:
        if self._is_shared and (stamp := self._file_stamp()) != self._stamp:
            with suppress(ApplianceError, OSError):  # The board in memory goes on.
                self.board.adopt(self._file.load())
            self._saved, self._stamp = self._essence(), stamp

    def _file_stamp(self) -> object:
        with suppress(OSError):
            stat = self._file.path.stat()
            return stat.st_ino, stat.st_ctime_ns, stat.st_size
        return None

    def _essence(self) -> object:
        """Return the part of the board whose change is worth a write to the disk.

        A new reading in an alarm's text counts only if other processes read the file.
        """
        shown = self.board.describe() if self._is_shared else None
        return self.board.last_number, dict(self.board.delivered), dict(self.board.refused), shown


def _take_unless_stuck(lock: Path, stack: ExitStack, raise_after_s: float) -> None:
    """Take the lock, or go on without it after a timeout: its holder may be a hung `serve`, which must be reported."""
    deadline = time.monotonic() + raise_after_s
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return stack.enter_context(durable.locked(lock, wait=False))
        time.sleep(0.02)
    return None


def examine(check: Check, probes: Probes) -> Finding:
    try:
        readings = list(check.read(probes))
    except (ApplianceError, OSError) as error:
        readings = [Reading(State.UNKNOWN, str(error))]
    except Exception:  # One check must not silence the others.
        log.exception("the check %s met a fault of ours", check.id)
        readings = [Reading(State.UNKNOWN, "the check failed; see `log`")]
    readings.sort(key=lambda reading: -reading.state.rank)
    state = readings[0].state if readings else State.UNKNOWN
    faults = [reading for reading in readings if reading.state.is_fault]
    shown = faults or [reading for reading in readings if reading.state is state]
    detail = "; ".join(map(str, shown[:_PARTS_SHOWN])) or "no sensor"
    if len(shown) > _PARTS_SHOWN:
        detail += f"; and {len(shown) - _PARTS_SHOWN} more"
    unreadable = tuple(reading.part for reading in readings if reading.state is State.UNKNOWN)
    advice = (faults[0].advice or check.advice) if faults else ""
    return Finding(check.id, state, printable(detail), advice, tuple(reading.part for reading in faults), unreadable)

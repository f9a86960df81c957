"""Run the checks, keep the alarm board, and pass on what changes."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from appliance.errors import ApplianceError, printable
from appliance.system import clock
from appliance.system.health.alarms import CLEAR_AFTER_S, Board, BoardFile, Change, Event, Finding
from appliance.system.health.channels import CHANNELS
from appliance.system.health.check import Check, Reading, State, checks
from appliance.system.health.look import Look

log = logging.getLogger(__name__)

RETRY_DELIVERY_S = 120
_PARTS_SHOWN = 3
_LEVELS = {State.CRITICAL: logging.CRITICAL, State.WARNING: logging.WARNING}


class Monitor:
    """With `continuous`, rounds follow one another, so a fault can be given time to pass."""

    def __init__(self, look: Look, *, continuous: bool) -> None:
        self.look = look
        self._continuous = continuous
        self._file = BoardFile(look.directory)
        try:
            self.board = self._file.load()
        except (ApplianceError, OSError) as error:
            log.error("%s", error)
            self.board = Board()
        look.grades = self.board.grades
        self._saved = self._essence()
        self._retry_at = {channel.name: 0.0 for channel in CHANNELS}
        self._round_lock, self._board_lock = threading.Lock(), threading.Lock()

    def round(self, *, fresh: bool = False) -> list[Finding]:
        with self._round_lock:
            if fresh:
                self.look.forget()
            results = [(one, examine(one, self.look)) for one in checks()]
            with self._changing():
                for one, finding in results:
                    patience_s, clear_s = (one.patience_s, CLEAR_AFTER_S) if self._continuous else (0, 0)
                    self.board.take(finding, time.monotonic(), raise_after_s=patience_s, clear_after_s=clear_s)
            return [finding for _, finding in results]

    def acknowledge(self, name: str | None, who: str) -> None:
        with self._changing():
            self.board.acknowledge(name, who)

    def deliver(self) -> None:
        """What a channel does not take waits, also across a restart. A new channel starts with the next event."""
        settings, history = self.look.settings.settings_or_defaults(), self.board.history
        for channel in CHANNELS:
            events = [event for event in history if event.number > self.board.delivered.get(channel.name, 0)]
            if not events or (channel.is_set(settings) and time.monotonic() < self._retry_at[channel.name]):
                continue
            try:
                if channel.is_set(settings):
                    channel.send(settings, events)
            except ApplianceError as error:
                log.error("%s", error)
                self._retry_at[channel.name] = time.monotonic() + RETRY_DELIVERY_S
                continue
            with self._changing():
                self.board.delivered[channel.name] = events[-1].number

    def test_channels(self) -> list[str]:
        settings = self.look.settings.settings_or_defaults()
        if not (chosen := [channel for channel in CHANNELS if channel.is_set(settings)]):
            raise ApplianceError("alarms are sent nowhere; set syslog_server, or mail_server and mail_to")
        for channel in chosen:
            channel.send(settings, [Event(0, clock.now(), "test", Change.TEST, State.OK, "alarms will come this way")])
        return [channel.name for channel in chosen]

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._board_lock:
            before = self.board.last_number
            yield
            for event in self.board.history:
                if event.number > before and self._continuous:
                    level = _LEVELS.get(event.state, logging.INFO) if event.change is Change.RAISED else logging.INFO
                    log.log(level, "%s", event)
            if self._essence() != self._saved:
                try:
                    self._file.save(self.board)
                    self._saved = self._essence()
                except OSError as error:  # The board in memory goes on.
                    log.debug("the alarms cannot be saved: %s", error.strerror)

    def _essence(self) -> object:
        """What is worth a write to the disk. A changed reading in an alarm's text is not."""
        return self.board.last_number, dict(self.board.delivered)


def examine(check: Check, look: Look) -> Finding:
    try:
        readings = list(check.read(look))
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
    advice = check.advice if faults else ""
    return Finding(check.id, state, printable(detail), advice, tuple(reading.part for reading in faults), unreadable)

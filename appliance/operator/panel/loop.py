"""Find the front panel, keep its display up to date, and handle its keys. It may be plugged or pulled at any time."""

import logging
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

from appliance.access.throttle import Throttle
from appliance.audit.actor import Actor
from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.context import CommandContext, Dialog, ask_system_briefly
from appliance.operator.panel import keys, menu
from appliance.operator.panel.pages import FIRST_ALARM, IDENTITY, View
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system.cfa635 import AbsentError, Display, Key, Led
from appliance.workers import Worker

log = logging.getLogger(__name__)

_REFRESH_S = 2
_SLOW_REFRESH_S = 10
_SEARCH_EVERY_S = 3
_HOME_AFTER_S = 120
_STEPS = {Key.DOWN: 1, Key.RIGHT: 1, Key.UP: -1, Key.LEFT: -1}


class Panel:
    def __init__(self, directory: DataDirectory) -> None:
        self._context = CommandContext(directory, Actor("front panel", "panel"), Dialog(), confined=True)
        self._throttle = Throttle(directory)
        self._worker = Worker("the front panel", self._find_and_serve, _SEARCH_EVERY_S, longest_backoff_s=10)
        self._is_clear = threading.Event()
        self._is_clear.set()

    def run(self) -> None:
        self._worker.run()

    def close(self) -> None:
        """Stop, and wait for the display to say so. A panel on standby power would go on saying that all is well."""
        self._worker.ask_to_stop()
        self._is_clear.wait(2 * _REFRESH_S)

    def _find_and_serve(self) -> None:
        if port := self._port():
            with suppress(AbsentError), closing(Display(port)) as display:
                log.info("the front panel is on %s", port)
                self._is_clear.clear()
                try:
                    self._serve(display, port)
                finally:
                    self._is_clear.set()
                    log.info("the front panel is no longer in use")

    def _port(self) -> Path | None:
        name = self._context.settings.settings_or_defaults().panel_port
        if name == "auto":
            return next(iter(sorted(Path("/dev/serial/by-id").glob("*Crystalfontz*"))), Path("/dev/ttyS1"))
        return None if name == "none" else Path("/dev") / name

    def _serve(self, display: Display, port: Path) -> None:
        page, pressed_at, slow_at = IDENTITY, time.monotonic(), 0.0
        addresses: list[str] = []
        announced: set[tuple[str, str]] = set()
        while not self._worker.stopping.is_set() and self._port() == port:
            if time.monotonic() >= slow_at:
                display.repaint()
                addresses = [
                    address for link in ask_system_briefly("links", otherwise=[]) for address in link["addresses"]
                ]
                slow_at = time.monotonic() + (_SLOW_REFRESH_S if addresses else _REFRESH_S)
            view = View.now(self._context)
            unseen = [(one["id"], one["state"]) for one in view.alarms if not one["acknowledged_by"]]
            if new := [alarm for alarm in unseen if alarm not in announced]:
                page = FIRST_ALARM + [one["id"] for one in view.alarms].index(new[0][0])
            elif page >= view.page_count or (not unseen and time.monotonic() - pressed_at > _HOME_AFTER_S):
                page = IDENTITY
            announced = set(unseen)
            display.light(view.leds())
            display.show(view.page(self._context, page, addresses))
            if key := display.key(_REFRESH_S):
                page = IDENTITY if key is Key.EXIT else (page + _STEPS.get(key, 0)) % view.page_count
                if key is Key.ENTER:
                    self._enter(display, view, page)
                    slow_at = 0
                pressed_at = time.monotonic()
        display.light([Led.OFF] * 4)
        display.show(["Stopped"])

    def _enter(self, display: Display, view: View, page: int) -> None:
        if page >= FIRST_ALARM and view.alarms:
            with suppress(ApplianceError):  # It has just cleared.
                dispatch.execute(self._context, ["alarm", "ack", view.alarms[page - FIRST_ALARM]["id"]])
        else:
            with suppress(keys.LeftError):
                menu.open_menu(self._context, display, self._throttle)

"""Tell systemd that we are alive, but only while a self-check passes."""

import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable

from sdnotify import SystemdNotifier

from appliance.errors import ApplianceError

log = logging.getLogger(__name__)


def start_watchdog(notifier: SystemdNotifier, self_check: Callable[[], object]) -> None:
    """Start the thread that runs `self_check` and signals systemd's watchdog, if that is enabled.

    A check that raises or hangs withholds the signal, and systemd restarts the service.
    """
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    if not timeout_us.isdecimal() or not int(timeout_us):
        return
    interval_s = int(timeout_us) / 1e6 / 4

    def watch() -> None:
        while True:
            try:
                self_check()
            except (ApplianceError, OSError, sqlite3.Error) as error:
                log.error("the self-check failed: %s", error)
            except Exception:
                log.exception("the self-check failed")
            else:
                notifier.notify("WATCHDOG=1")
            time.sleep(interval_s)

    threading.Thread(target=watch, name="watchdog", daemon=True).start()

"""Tell systemd that we are alive, but only while a self-check passes."""

import os
from collections.abc import Callable

from sdnotify import SystemdNotifier

from appliance.workers import Worker


def start_watchdog(notifier: SystemdNotifier, self_check: Callable[[], object]) -> None:
    """Start the thread that runs `self_check` and signals systemd's watchdog, if that is enabled.

    A check that raises or hangs withholds the signal, and systemd restarts the service.
    """
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    if not timeout_us.isdecimal() or not int(timeout_us):
        return
    interval_s = int(timeout_us) / 1e6 / 4

    def check_and_signal() -> None:
        self_check()
        notifier.notify("WATCHDOG=1")

    Worker("the self-check", check_and_signal, interval_s, longest_backoff_s=interval_s).start()

"""Send the queued audit messages to the collector, oldest first. A thread runs only while messages are waiting."""

import logging
import threading
import time
from contextlib import suppress

from appliance import durable
from appliance.audit.spool import Spool
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.wire import syslog
from appliance.wire.outbound import CallError

log = logging.getLogger(__name__)

_LONGEST_PAUSE_S = 30


class AuditSender:
    def __init__(self, directory: DataDirectory, settings: SettingsFile) -> None:
        self.fault: str | None = None
        self._spool, self._settings = Spool(directory), settings
        self._thread = threading.Thread()
        self._pause_s, self._next_try = 0.0, 0.0

    def tend(self) -> None:
        """Start the sending thread if messages are waiting and a try is due. Call every few seconds."""
        is_due = time.monotonic() >= self._next_try and not self._thread.is_alive()
        if is_due and self._settings.current().settings.audit_server and self._spool.waiting():
            self._thread = threading.Thread(target=self._send, name="audit", daemon=True)
            with suppress(RuntimeError):  # Out of threads just now.
                self._thread.start()

    def finish(self, timeout_s: float) -> None:
        """Try once more to send the waiting messages, at shutdown. What is left is sent after the next start."""
        deadline = time.monotonic() + timeout_s
        self._wait(deadline)
        self._next_try = 0
        self.tend()
        self._wait(deadline)

    def _wait(self, deadline: float) -> None:
        if self._thread.is_alive():
            self._thread.join(max(deadline - time.monotonic(), 0))

    def _send(self) -> None:
        settings = self._settings.current().settings
        try:
            for file in self._spool.waiting():
                syslog.deliver(self._spool.close(file), settings)
                durable.remove(file)
        except (CallError, OSError) as error:
            if (fault := f"{settings.audit_server}: {error}") != self.fault:
                log.warning("audit messages wait for %s", fault)
            self.fault, self._pause_s = fault, min(2 * self._pause_s + 0.5, _LONGEST_PAUSE_S)
            self._next_try = time.monotonic() + self._pause_s
        else:
            if self.fault:
                log.info("audit messages reach %s again", settings.audit_server)
            self.fault, self._pause_s = None, 0

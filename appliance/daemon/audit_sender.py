"""Send the queued audit messages to the collector, oldest first."""

import time
from contextlib import suppress

from appliance import durable
from appliance.audit.spool import Spool
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.wire import syslog
from appliance.wire.outbound import CallError
from appliance.workers import UNTIL_WOKEN, Worker

_LONGEST_BACKOFF_S = 30


class AuditSender:
    def __init__(self, directory: DataDirectory, settings: SettingsFile) -> None:
        self.fault: str | None = None
        self._spool, self._settings = Spool(directory), settings
        self._worker = Worker("the audit sender", self._send, UNTIL_WOKEN, longest_backoff_s=_LONGEST_BACKOFF_S)

    def tend(self) -> None:
        """Wake the worker if messages are waiting, and start it for the first. Call every few seconds."""
        if self._has_work():
            self._worker.woken.set()
            if not self._worker.is_running():
                with suppress(RuntimeError):  # Out of threads just now.
                    self._worker.start()

    def finish(self, timeout_s: float) -> None:
        """Try once more to send the waiting messages, at shutdown. What is left is sent after the next start."""
        deadline = time.monotonic() + timeout_s
        self._worker.ask_to_stop()
        self._worker.wait(deadline)
        if not self._worker.is_running():
            self._worker = Worker(self._worker.task.name, self._send_last, 0, longest_backoff_s=0)
            self.tend()
            self._worker.wait(deadline)

    def _has_work(self) -> bool:
        return bool(self._settings.current().settings.audit_server and self._spool.waiting())

    def _send_last(self) -> None:
        self._worker.ask_to_stop()
        self._send()

    def _send(self) -> None:
        settings = self._settings.current().settings
        try:
            for file in self._spool.waiting() if settings.audit_server else ():
                syslog.deliver(self._spool.close(file), settings)
                durable.remove(file)
        except (CallError, OSError) as error:
            self.fault = f"{settings.audit_server}: {error}"
            raise ApplianceError(f"audit messages wait for {self.fault}") from None
        self.fault = None

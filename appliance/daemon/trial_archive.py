"""An empty, temporary archive inside `serve`, in which a slot's trial stores its image.

It runs the code of the site's archive in the same sandbox, but has its own settings, files, index and loopback port.
So the image meets none of the site's rules, and reaches none of its routes, statistics or audit messages.
"""

import logging
import socket
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from appliance.audit.alerts import Alerts
from appliance.audit.events import AuditTrail
from appliance.daemon.archives import Archives
from appliance.daemon.associations.connections import Connections
from appliance.daemon.associations.session import Host
from appliance.daemon.associations.traces import Traces
from appliance.encoding.decoders import Decoders
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.data_directory.refusals import Refusals
from appliance.settings.file import SettingsFile

log = logging.getLogger(__name__)

TITLE = "TRIAL"
_LIFETIME_S = 300  # In case the trial never says that it has ended.
_ACCEPT_WAIT_S = 0.2


class TrialArchive:
    def __init__(self, decoders: Decoders) -> None:
        self._decoders = decoders
        self._closing = threading.Event()

    def open(self) -> int:
        """Start an archive in the place of any earlier one, and return its port."""
        self.close()
        self._closing = threading.Event()
        listener = socket.create_server(("127.0.0.1", 0))
        port: int = listener.getsockname()[1]
        threading.Thread(target=self._run, args=(listener, self._closing), name="trial", daemon=True).start()
        return port

    def close(self) -> None:
        self._closing.set()

    def _run(self, listener: socket.socket, closing: threading.Event) -> None:
        try:
            with listener, ExitStack() as stack:
                connections = self._build(stack)
                listener.settimeout(_ACCEPT_WAIT_S)
                deadline = time.monotonic() + _LIFETIME_S
                while not closing.is_set() and time.monotonic() < deadline:
                    with suppress(TimeoutError, ConnectionError):
                        sock, peer = listener.accept()
                        connections.take(sock, peer[0], is_secure=False)
        except Exception:
            log.exception("the trial's archive met a fault")

    def _build(self, stack: ExitStack) -> Connections:
        directory = DataDirectory.open(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="trial-"))))
        settings = SettingsFile(directory.settings)
        for name, value in (("ae_title", TITLE), ("unknown_callers", "all"), ("min_free_mb", 1)):
            settings.set(name, value)
        archives = Archives(directory, self._decoders)
        stack.callback(archives.default.volume.close)
        alerts = Alerts(AuditTrail(directory, settings))
        connections = Connections(Host(directory, settings, archives, Refusals(directory.refusals), Traces(), alerts))
        stack.callback(connections.drain, 0)
        return connections

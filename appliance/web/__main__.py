"""Start the web server's process.

Its arguments are `DATA` under systemd, or `DATA DESCRIPTOR...` as the child of `serve`, which passes it the listening
sockets.
"""

import logging
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil
from sdnotify import SystemdNotifier

from appliance.daemon import logs
from appliance.daemon.listeners.web_state import clash
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.wire import listeners

with deferred_imports():
    from appliance.web import server

log = logging.getLogger("appliance.web")

NICENESS = 5
_LOWEST_DISK_PRIORITY = 7


def main(data: str, *descriptors: str) -> None:
    logs.set_up(logging.INFO)
    logs.include("asyncio", "uvicorn", "python_multipart")
    directory = DataDirectory.open(Path(data))
    if descriptors:
        _give_way()
        threading.Thread(target=_end_with_parent, name="parent", daemon=True).start()
        logs.copy_to(directory.log)
        sockets = [socket.socket(fileno=int(one)) for one in descriptors]
    else:
        settings = SettingsFile(directory.settings).load().settings
        if not settings.web_port:
            SystemdNotifier().notify("READY=1")  # Or systemd takes the end for a failure.
            return
        if fault := clash(settings.web_port, settings):
            raise ApplianceError(fault)
        sockets = listeners.listen(None, settings.web_port, "web enable --port")
    server.run(directory, sockets)


def _give_way() -> None:
    """Lower this process's CPU and disk priority, so that the DICOM service comes first.

    Call it before other threads start, so that they inherit the priority.
    """
    os.nice(NICENESS)
    with suppress(psutil.Error, OSError):  # Some sandboxes forbid it.
        psutil.Process().ionice(psutil.IOPRIO_CLASS_BE, _LOWEST_DISK_PRIORITY)


def _end_with_parent() -> None:
    """Exit when `serve`, which holds the other end of standard input, is gone.

    If it is killed, the port must be free for the next one.
    """
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except ApplianceError as error:
        log.error("the web server cannot start: %s", error)
        os._exit(1)
    except Exception:
        log.exception("the web server met a fault of ours")
        os._exit(1)
    os._exit(0)  # Without waiting for a thread that a dead volume holds.

"""Send what a command logs about stored files, such as damage, to the log that `log` and the support bundle read."""

import logging
import socket
from contextlib import suppress
from pathlib import Path

from appliance import durable
from appliance.errors import printable
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import journal, updates

JOURNAL_SOCKET = "/dev/log"
_STORAGE_LOGGERS = (
    "appliance.archive.tiers",
    "appliance.archive.volumes",
    "appliance.lifecycle.leftovers",
    "appliance.lifecycle.scrub",
)


class _Handler(logging.Handler):
    def __init__(self, file: Path) -> None:
        super().__init__(logging.WARNING)
        self._file = file

    def emit(self, record: logging.LogRecord) -> None:
        priority, message = journal.LEVELS[record.levelname.lower()], printable(record.getMessage())
        with suppress(OSError):  # The command's result says it too.
            if updates.is_appliance():
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
                    line.sendto(f"<{priority}>command: {message}".encode(), JOURNAL_SOCKET)
            else:
                durable.append_line(self._file, journal.line(record.created, priority, message).encode())


def keep(directory: DataDirectory) -> None:
    """Send a command's warnings about stored files to the log, and not to its terminal, which gets the result.

    In a service, such as the web server, this does nothing: it has its log already.
    """
    ours = logging.getLogger("appliance")
    if ours.getEffectiveLevel() >= logging.WARNING:
        for name in _STORAGE_LOGGERS:
            logging.getLogger(name).handlers = [_Handler(directory.log)]
        for terminal in ours.handlers:
            terminal.addFilter(_is_for_the_terminal)


def _is_for_the_terminal(record: logging.LogRecord) -> bool:
    return not record.name.startswith(_STORAGE_LOGGERS)

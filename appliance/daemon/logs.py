"""Log lines on standard error, for a terminal or the journal.

Log an unexpected exception with `log.exception`. Its line then holds the words of UNEXPECTED, whoever wrote it, so that
people and tests can search for them. Log an expected one without the exception, or as a warning.
"""

import logging
import os
import sys
import threading
import traceback
import warnings
from contextlib import suppress
from io import TextIOWrapper
from logging.handlers import RotatingFileHandler
from pathlib import Path

from appliance import durable
from appliance.errors import printable
from appliance.system import journal

log = logging.getLogger(__name__)

UNEXPECTED = "a fault of ours"
_MAX_FILE_BYTES = 4 << 20
_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Formatter(logging.Formatter):
    def __init__(self, *, timed: bool) -> None:
        super().__init__()
        self._timed = timed

    def format(self, record: logging.LogRecord) -> str:
        if "JOURNAL_STREAM" in os.environ:
            return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 7)}>{_message(record)}"
        if not self._timed:
            return f"{record.levelname.lower()}: {_message(record)}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower():7} {_message(record)}"


class _LogFile(RotatingFileHandler):
    """A log file in the journal's own format, so that one reader serves both."""

    def format(self, record: logging.LogRecord) -> str:
        return journal.line(record.created, _SYSLOG_PRIORITIES.get(record.levelno, 7), _message(record))

    def emit(self, record: logging.LogRecord) -> None:
        """Write a line and close the file: `serve` and the web server share it, and either may rotate it."""
        super().emit(record)
        if stream := self.stream:
            self.stream = None
            with suppress(OSError):
                stream.close()

    def _open(self) -> TextIOWrapper:
        durable.touch(Path(self.baseFilename))
        return super()._open()

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failed write, as on a full disk. The line is still on standard error."""


def _message(record: logging.LogRecord) -> str:
    line = record.getMessage()
    if record.exc_info and (error := record.exc_info[1]):
        if record.levelno >= logging.ERROR and UNEXPECTED not in line:
            line = f"{line.strip()} ({UNEXPECTED})"
        # An exception's own text can quote a patient's data. Its type and place cannot.
        frames = traceback.extract_tb(error.__traceback__)
        places = " > ".join(f"{frame.filename.rpartition('/')[2]}:{frame.lineno}" for frame in frames)
        line += f": {type(error).__name__} at {places}"
    return printable(line)


def copy_to(file: Path) -> None:
    logging.getLogger("appliance").addHandler(_LogFile(file, maxBytes=_MAX_FILE_BYTES, backupCount=1, delay=True))


def include(*libraries: str) -> None:
    """Log these libraries' errors through our handlers.

    Python's last-resort handler would print an exception's text.
    """
    for library in map(logging.getLogger, libraries):
        library.handlers, library.propagate = logging.getLogger("appliance").handlers, False
        library.setLevel(logging.ERROR)


def set_up(level: int) -> None:
    """Set up logging to standard error.

    Services log from INFO, with the time. Commands log from WARNING, for someone who is watching.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(timed=level < logging.WARNING))
    ours = logging.getLogger("appliance")
    ours.handlers = [handler]
    ours.setLevel(level)
    if level < logging.WARNING:
        _log_uncaught_exceptions()
    # The DICOM libraries quote the values that they dislike.
    warnings.filterwarnings("ignore", module=r"py(net)?dicom")
    for name in ("pydicom", "pynetdicom"):
        logging.getLogger(name).propagate = False


def _log_uncaught_exceptions() -> None:
    """Replace Python's own reports, which print the exception's text and miss the log file."""

    def in_thread(uncaught: threading.ExceptHookArgs) -> None:
        if uncaught.exc_type is not SystemExit:
            name = threading.current_thread().name
            log.error("thread %s has ended", name, exc_info=uncaught.exc_value)

    threading.excepthook = in_thread
    sys.excepthook = lambda _, error, __: log.critical("the process has ended", exc_info=error)
    sys.unraisablehook = lambda uncaught: log.error("a finalizer failed", exc_info=uncaught.exc_value)

"""Log lines on standard error, for a terminal or the journal."""

import logging
import os
import traceback
import warnings

from appliance.errors import printable

_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = record.getMessage()
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's own text can quote a patient's data. Its type and place cannot.
            frames = traceback.extract_tb(error.__traceback__)
            places = " > ".join(f"{frame.filename.rpartition('/')[2]}:{frame.lineno}" for frame in frames)
            line += f": {type(error).__name__} at {places}"
        if "JOURNAL_STREAM" in os.environ:
            return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 7)}>{printable(line)}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower():7} {printable(line)}"


def set_up(level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    ours = logging.getLogger("appliance")
    ours.handlers = [handler]
    ours.setLevel(level)
    # The DICOM libraries quote the values that they dislike.
    warnings.filterwarnings("ignore", module=r"py(net)?dicom")
    for name in ("pydicom", "pynetdicom"):
        logging.getLogger(name).propagate = False

"""Hold the audit log's entries from `serve`, which may not reach that log on the appliance.

The next process that writes or reads the log moves them into it. So `serve` can add entries under the archive's own
name, and can neither read nor change the log.
"""

import json
import os
import stat
from collections.abc import Callable
from contextlib import suppress

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory

_FIELDS = ("when", "what", "outcome")
_STRUCK_OUT = b"#"  # In the place of a line's first byte, after which it is no JSON.


class AuditInbox:
    def __init__(self, directory: DataDirectory) -> None:
        self._file = directory.path / "audit-inbox.jsonl"

    def add(self, when: str, what: str, outcome: str) -> None:
        with durable.locked(self._file.parent):
            durable.append_line(self._file, json.dumps(dict(zip(_FIELDS, (when, what, outcome), strict=True))).encode())

    def move(self, write: Callable[[str, str, str], None]) -> None:
        """Pass each entry's time, text and outcome to `write`, and remove the inbox.

        Each entry is struck out once it is written, so that a failure with a later one does not repeat it. That is done
        in place, which needs no room on a full disk. Root does this too, so a link or a pipe is removed unread.
        """
        if not os.path.lexists(self._file):
            return
        with durable.locked(self._file.parent):
            if os.path.lexists(self._file) and stat.S_ISREG(self._file.lstat().st_mode):
                with os.fdopen(fd := os.open(self._file, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as lines:
                    offset = 0
                    for line in lines:
                        if entry := _parse(line):
                            write(*entry)
                            os.pwrite(fd, _STRUCK_OUT, offset)
                            os.fdatasync(fd)
                        offset += len(line)
            durable.remove(self._file)


def _parse(line: bytes) -> tuple[str, str, str] | None:
    with suppress(ValueError, TypeError, KeyError):  # Struck out, or torn by a power cut.
        when, what, outcome = (str(json.loads(line)[key]) for key in _FIELDS)
        return when, what, outcome
    return None

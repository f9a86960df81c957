"""Hold the audit log's entries from `serve`, which may not reach that log on the appliance.

The next process that writes or reads the log moves them into it. So `serve` can add entries under the archive's own
name, and can neither read nor change the log.
"""

import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory

_FIELDS = ("when", "what", "outcome")


class AuditInbox:
    def __init__(self, directory: DataDirectory) -> None:
        self._file = directory.path / "audit-inbox.jsonl"

    def add(self, when: str, what: str, outcome: str) -> None:
        with durable.locked(self._file.parent):
            durable.append_line(self._file, json.dumps(dict(zip(_FIELDS, (when, what, outcome), strict=True))).encode())

    @contextmanager
    def taken(self) -> Iterator[list[tuple[str, str, str]]]:
        """Yield the time, text and outcome of each entry. They leave the inbox once the block has succeeded."""
        if not os.path.lexists(self._file):
            yield []
            return
        with durable.locked(self._file.parent):
            yield self._read()
            durable.remove(self._file)

    def _read(self) -> list[tuple[str, str, str]]:
        """Return the inbox's entries. Root reads this file too, so a link or a pipe is ignored."""
        entries = []
        with suppress(FileNotFoundError):
            if stat.S_ISREG(self._file.lstat().st_mode):
                with os.fdopen(os.open(self._file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as lines:
                    for line in lines:
                        with suppress(ValueError, TypeError, KeyError):  # Torn by a power cut.
                            when, what, outcome = (str(json.loads(line)[key]) for key in _FIELDS)
                            entries.append((when, what, outcome))
        return entries

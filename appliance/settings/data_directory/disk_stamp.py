"""On a host, recognise an `online` folder or disk that is older than the one that was last in use.

A rising number is written to the disk, and then to the data directory. A disk with a lower number than the directory's
is out of date. On the appliance, `system` does this before it mounts a disk: see `archive_disk/progress.py`.
"""

import json
import time
from contextlib import suppress
from pathlib import Path

from appliance import durable
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory

OUT_OF_DATE = (
    "the data disk is out of date: the archive has gone on without it; "
    "put the current one back, or if that is lost use `disk accept online`"
)


class DiskStamp:
    def __init__(self, directory: DataDirectory) -> None:
        self._disk = directory.online
        self._stamp, self._record = directory.online / "stamp.json", directory.path / "disk-stamps.json"

    def is_behind(self) -> bool:
        """Whether the disk has a label, and another copy of it has been written since this one was."""
        identity = label.read_label(self._disk) or ""
        # In the opposite order to `_write`, so that a writer in between cannot make the disk look old.
        return _read(self._record).get(identity, 0) > _read(self._stamp).get(identity, 0) and self._is_sound()

    def advance(self) -> None:
        """Record that the disk has changed, so that every earlier copy of it is out of date."""
        with durable.locked(self._disk):
            if not self.is_behind():
                self._write()

    def accept(self) -> None:
        """Make this disk the current one, however old it is."""
        with durable.locked(self._disk):
            self._write()

    def _is_sound(self) -> bool:
        """Whether the disk's stamp can be trusted. A damaged one cannot; a missing one means never stamped."""
        return not self._stamp.exists() or bool(_read(self._stamp))

    def _write(self) -> None:
        if identity := label.read_label(self._disk):
            record = _read(self._record)
            # The time keeps a number that a crash left unrecorded from being given to another copy too.
            number = max(time.time_ns(), record.get(identity, 0) + 1, _read(self._stamp).get(identity, 0) + 1)
            durable.write_file(self._stamp, json.dumps({identity: number}).encode())
            durable.write_file(self._record, json.dumps(record | {identity: number}).encode())


def _read(path: Path) -> dict[str, int]:
    """Read a file of stamps, keyed by the id in the disk's label. A missing or damaged file has none."""
    with suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
        return {identity: int(number) for identity, number in json.loads(path.read_bytes()).items()}
    return {}

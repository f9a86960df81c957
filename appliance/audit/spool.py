"""Queue audit messages on disk until they are sent to the collector.

Each message is one line in a numbered file. Any process may add messages; `serve` takes them.
"""

import logging
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from appliance import durable
from appliance.audit import message
from appliance.settings.data_directory.directory import DataDirectory

log = logging.getLogger(__name__)

FILE_BYTES = 1 << 20
MAX_FILES = 256
MAX_FILES_FOR_REFUSALS = 64  # Anyone on the network can cause those.


class Spool:
    def __init__(self, directory: DataDirectory) -> None:
        self._folder = directory.audit_queue
        self._dropped = self._folder / "dropped"

    def add(self, line: bytes, *, is_refusal: bool = False) -> None:
        """Queue a message, or drop it if there is no room. Never raises: an image is worth more than its message."""
        try:
            durable.make_directory(self._folder)
            with durable.locked(self._folder):
                files = self._files() or [self._file(0)]
                if files[-1].exists() and files[-1].stat().st_size >= FILE_BYTES:
                    files.append(self._after(files[-1]))
                if len(files) > (MAX_FILES_FOR_REFUSALS if is_refusal else MAX_FILES):
                    return self._note_drop()
                durable.append_line(files[-1], line)
        except OSError as error:
            log.error("an audit message cannot be queued: %s", error.strerror)
            self._note_drop()

    def hold(self, line: bytes) -> Path | None:
        """Keep a message that stands in for a later one, should `serve` die first. The caller removes the file."""
        path = self._folder / f"{secrets.token_hex(8)}.held"
        with suppress(OSError):
            durable.make_directory(self._folder)
            durable.append_line(path, line)
            return path
        return None

    def add_held(self) -> None:
        """Queue the held messages that the last run has left behind. Call it when `serve` starts."""
        with suppress(OSError):
            for path in sorted(self._folder.glob("*.held"), key=lambda path: path.stat().st_mtime_ns):
                for line in _lines(path):
                    self.add(line)
                path.unlink()

    def waiting(self) -> list[Path]:
        """The files to send, oldest first."""
        return [path for path in self._files() if _size(path)]

    def close(self, file: Path) -> list[bytes]:
        """Close a file to new messages and return those in it. It can be removed once they have arrived."""
        with durable.locked(self._folder):
            if file == self._files()[-1]:
                durable.touch(self._after(file))
        return _lines(file)

    def waiting_since(self) -> datetime | None:
        with suppress(FileNotFoundError):
            for file in self.waiting()[:1]:
                with file.open("rb") as lines:
                    return next((message.time_of(line) for line in lines if _is_whole(line.rstrip())), None)
        return None

    def last_drop(self) -> datetime | None:
        with suppress(FileNotFoundError):
            return datetime.fromtimestamp(self._dropped.stat().st_mtime, UTC)
        return None

    def _note_drop(self) -> None:
        """Record when a message was dropped, as the modification time of an empty file, which needs no room."""
        with suppress(OSError):
            durable.touch(self._dropped)
            self._dropped.touch()

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("[0-9]" * 12))

    def _file(self, number: int) -> Path:
        return self._folder / f"{number:012}"

    def _after(self, file: Path) -> Path:
        return self._file(int(file.name) + 1)


def _size(path: Path) -> int:
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def _lines(path: Path) -> list[bytes]:
    return list(filter(_is_whole, path.read_bytes().split(b"\n")))


def _is_whole(line: bytes) -> bool:
    """Return whether a line is a complete message. A power cut or a full disk can tear one."""
    return line.startswith(b"<8") and line.endswith(message.END)

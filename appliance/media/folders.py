"""Walk and search the folders of imported media, whose names and contents cannot be trusted."""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from appliance.encoding.directory import dicomdir
from appliance.errors import ApplianceError

MAX_DEPTH = 64
MAX_ENTRIES = 2_000_000

_SYSTEM_FOLDERS = frozenset({"LOST+FOUND", "SYSTEM VOLUME INFORMATION", "$RECYCLE.BIN", ".TRASHES"})


@dataclass(frozen=True, slots=True)
class Skipped:
    """A file or folder that is not imported, and why."""

    name: str
    reason: str
    is_fault: bool  # An image may be lost by it; otherwise it is clutter.
    study_uid: str = ""


def folded(name: str) -> str:
    """Normalise a file name to its DICOMDIR form. Systems show ISO 9660's `IM1.;1` as `im1`, `IM1.` or `IM1;1`."""
    return re.sub(r"\.?(;\d+)?$", "", name.upper(), count=1)


class Folder:
    """Read access to the files under a medium's root folder.

    A link to a folder is never followed. A link to a file is followed only with `links`, since it can lead off the
    medium.
    """

    def __init__(self, root: Path, *, links: bool) -> None:
        self.root = root
        self._links = links
        self._names = lru_cache(maxsize=64)(self._list)

    def walk(self, tick: Callable[[], None], *, other_sets: bool = True) -> Iterator[str | Skipped]:
        """Yield the path from the root of each plain file, and a Skipped for whatever is passed over.

        Without `other_sets`, a subfolder with its own DICOMDIR is skipped.
        """
        waiting, count = [Path()], 0
        while waiting:
            folder, below = waiting.pop(), []
            entries: list[os.DirEntry[str]] = []
            try:
                with os.scandir(self.root / folder) as listing:
                    for entry in listing:
                        if (count := count + 1) > MAX_ENTRIES:
                            raise ApplianceError(f"there are over {MAX_ENTRIES} files; import one folder at a time")
                        entries.append(entry)
                        tick()
            except OSError as error:
                yield Skipped(str(folder), f"an unreadable folder: {error.strerror}", is_fault=True)
            if folder.parts and not other_sets and any(folded(one.name) == dicomdir.NAME for one in entries):
                yield Skipped(str(folder), "another file set", is_fault=False)
                continue
            for entry in sorted(entries, key=lambda one: one.name):
                path = folder / entry.name
                if skipped := self._obstacle(entry, path):
                    yield skipped
                elif entry.is_dir(follow_symlinks=False):
                    below.append(path)
                else:
                    yield str(path)
            waiting += reversed(below)

    def find(self, file_id: Sequence[str], start: Path = Path()) -> str | None:
        """The path from the root that a File ID stands for, in whatever way this system spells it."""
        if not file_id:
            return str(start)
        for name in sorted(self._names(start).get(folded(file_id[0]), ()), key=lambda name: name != file_id[0]):
            if len(file_id) > 1 and (self.root / start / name).is_symlink():
                continue
            if found := self.find(file_id[1:], start / name):
                return found
        return None

    @contextmanager
    def open(self, name: str) -> Iterator[int]:
        """Open a plain file for reading, and yield its descriptor. It never waits on a FIFO."""
        fd = os.open(self.root / name, os.O_RDONLY | os.O_NONBLOCK | (0 if self._links else os.O_NOFOLLOW))
        try:
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                raise OSError(errno.EINVAL, "not a plain file")
            yield fd
        finally:
            os.close(fd)

    def _list(self, folder: Path) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        with suppress(OSError):
            for name in sorted(path.name for path in (self.root / folder).iterdir()):
                names.setdefault(folded(name), []).append(name)
        return names

    def _obstacle(self, entry: os.DirEntry[str], path: Path) -> Skipped | None:
        try:
            if entry.is_symlink():
                reason = "" if self._links and _leads_to_file(entry) else "a link, which is not followed"
            elif not entry.is_dir():
                reason = "" if entry.is_file() else "not a plain file"
            elif len(path.parts) > MAX_DEPTH:
                return Skipped(str(path), f"folders are nested more than {MAX_DEPTH} deep", is_fault=True)
            else:
                reason = "the system's own folder" if entry.name.upper() in _SYSTEM_FOLDERS else ""
        except OSError as error:
            return Skipped(str(path), f"unreadable: {error.strerror}", is_fault=True)
        return Skipped(str(path), reason, is_fault=False) if reason else None


def _leads_to_file(link: os.DirEntry[str]) -> bool:
    try:
        return link.is_file()
    except OSError:  # A loop.
        return False

"""A partition's files on the data disk: their paths, and checked reading.

Files are numbered in the order of their commits, and named by that number alone. One that has left the disk leaves a
stub file.
"""

import errno
import hashlib
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from appliance import durable
from appliance.encoding.dataset.part10 import FileMeta, read_meta
from appliance.encoding.dataset.source import CHUNK_BYTES, MalformedError

_NAME = re.compile(r"([0-9]{10,18})\.(dcm|card)")
_HEADER_BYTES = 20 * 1024  # Our own, and the scan's first read.


class Fault(StrEnum):
    """The faults of a file that code tells apart. Each is also its own message."""

    MISSING = "the file is missing"  # That is no damage if it was freed.


MISSING = Fault.MISSING


class DamagedFileError(Exception):
    @property
    def fault(self) -> str:
        """What is wrong: a `Fault`, or else only words."""
        return self.args[0] if self.args and isinstance(self.args[0], Fault) else str(self)


@dataclass(frozen=True)
class StoredFile:
    """The index's record of one stored file. `offset`, `length` and `sha256` describe its data set."""

    number: int
    sop_instance_uid: str
    sop_class_uid: str
    syntax: str
    offset: int
    length: int
    sha256: str

    @classmethod
    def of(cls, number: int, meta: FileMeta, offset: int) -> "StoredFile":
        return cls(number, meta.sop_instance_uid, meta.sop_class_uid, meta.syntax, offset, meta.length, meta.sha256)

    def holds(self, meta: FileMeta) -> bool:
        """Tell whether this file has the content that `meta` describes: the same checksum and transfer syntax."""
        return (self.sha256, self.syntax) == (meta.sha256, meta.syntax)


class Files:
    """The folders of one partition: stored files, stub files, drafts and the journal of corrections."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.objects = root / "objects"
        self.incoming = root / "incoming"
        self.corrections = root / "corrections"

    def path(self, number: int) -> Path:
        return self.objects / f"{number // 1_000_000:04d}/{number // 1000 % 1000:03d}/{number:010d}.dcm"

    def stub(self, number: int) -> Path:
        return self.path(number).with_suffix(".card")

    def is_taken(self, number: int) -> bool:
        return self.path(number).exists() or self.stub(number).exists()

    def is_missing(self, number: int) -> bool:
        """Tell whether a file is absent from the disk. One that cannot be looked at is damaged, not missing."""
        with suppress(OSError):
            return not self.path(number).exists()
        return False

    def remove(self, number: int) -> None:
        for path in (self.stub(number), self.path(number)):
            path.unlink(missing_ok=True)

    def place(self, draft: durable.Draft, number: int, *, as_stub: bool = False) -> Path:
        path = self.stub(number) if as_stub else self.path(number)
        durable.make_directory(path.parent, inside=self.root)
        if path.exists():
            raise FileExistsError(errno.EEXIST, "a file that the index does not know is in the way; run reindex")
        draft.publish(path)
        return path

    def numbers(self, after: int = 0) -> Iterator[int]:
        """The files and stub files on the disk, in order. Directories that hold only earlier ones are not opened."""
        for millions in _numbered_directories(self.objects, after // 1_000_000):
            for thousands in _numbered_directories(millions, after // 1000 - int(millions.name) * 1000):
                yield from sorted({n for path in thousands.iterdir() if (n := self.number_of(path)) > after})

    def strangers(self) -> Iterator[Path]:
        """Yield the files under `objects` that the archive did not put there."""
        for directory, _, names in os.walk(self.objects):
            yield from (Path(directory, name) for name in names if not self.number_of(Path(directory, name)))

    def number_of(self, path: Path) -> int:
        """Return the number of the file or stub file at this path, or 0 if it is neither."""
        match = _NAME.fullmatch(path.name)
        return int(match[1]) if match and path.with_suffix(".dcm") == self.path(int(match[1])) else 0

    def draft(self) -> durable.Draft:
        return durable.Draft(self.incoming, claim=True)

    def clear_drafts(self, older_than: float = math.inf, *, unless_empty: bool = False) -> int:
        """Remove the drafts whose writer has died, and return how many.

        A command may be at work on others. `unless_empty` spares empty ones, which may be about to be claimed.
        """
        count = 0
        for path in self.incoming.iterdir():
            with suppress(OSError):
                if (found := path.stat()).st_mtime < older_than and (found.st_size or not unless_empty):
                    with durable.locked(path, wait=False):
                        path.unlink()
                    count += 1
        return count

    @contextmanager
    def open_checked(self, file: StoredFile, tick: Callable[[], None] = lambda: None) -> Iterator[int]:
        """Open a file and yield its descriptor, once its data set has matched the checksum. `tick` is called often."""
        try:
            fd = os.open(self.path(file.number), os.O_RDONLY)
        except FileNotFoundError:
            raise DamagedFileError(MISSING) from None
        except OSError as error:
            raise DamagedFileError(f"the file cannot be opened: {error.strerror}") from None
        try:
            _check(fd, file, tick)
            yield fd
        finally:
            os.close(fd)

    def check_on_disk(self, file: StoredFile, tick: Callable[[], None] = lambda: None) -> None:
        """Check a file's header and data set, read from the disk and not the cache. Raises DamagedFileError."""
        self.drop_from_cache(file)
        with self.open_checked(file, tick) as fd:
            checked_meta(fd, file)

    def is_intact(self, file: StoredFile, tick: Callable[[], None] = lambda: None) -> bool:
        try:
            with self.open_checked(file, tick):
                return True
        except DamagedFileError:
            return False

    def read_ahead(self, numbers: Iterable[int]) -> None:
        """Ask for all these headers at once, so that the disk need not be waited for at each."""
        for number in numbers:
            with suppress(OSError), self.path(number).open("rb", buffering=0) as opened:
                os.posix_fadvise(opened.fileno(), 0, _HEADER_BYTES, os.POSIX_FADV_WILLNEED)

    def drop_from_cache(self, file: StoredFile) -> None:
        """Drop a file from the page cache, so that the next read checks the disk and not the memory."""
        with suppress(OSError), self.path(file.number).open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def checked_meta(fd: int, file: StoredFile) -> FileMeta:
    try:
        meta, offset = read_meta(fd)
    except (MalformedError, OSError) as error:
        raise DamagedFileError(str(error)) from None
    if StoredFile.of(file.number, meta, offset) != file:
        raise DamagedFileError("the file's header differs from the index")
    return meta


def _check(fd: int, file: StoredFile, tick: Callable[[], None]) -> None:
    digest = hashlib.sha256()
    try:
        if (size := os.fstat(fd).st_size) != (end := file.offset + file.length):
            raise DamagedFileError(f"the file has {size} bytes, not {end}")
        buffer = memoryview(bytearray(min(file.length, CHUNK_BYTES)))
        for position in range(file.offset, end, CHUNK_BYTES):
            digest.update(buffer[: os.preadv(fd, [buffer], position)])
            tick()
    except OSError as error:
        raise DamagedFileError(f"the file cannot be read: {error.strerror}") from None
    if digest.hexdigest() != file.sha256:
        raise DamagedFileError("the file does not match its checksum")


def _numbered_directories(parent: Path, first: int) -> list[Path]:
    found = (path for path in parent.iterdir() if re.fullmatch("[0-9]+", path.name) and int(path.name) >= first)
    return sorted((path for path in found if path.is_dir()), key=lambda path: int(path.name))

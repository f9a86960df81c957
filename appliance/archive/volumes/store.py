"""The interface that each kind of volume implements, and its errors."""

from collections.abc import Callable, Generator, Iterator
from typing import BinaryIO, Protocol

from appliance.archive.partitions.online import Space
from appliance.errors import ApplianceError

Tick = Callable[[], None]


class VolumeError(ApplianceError):
    """The volume cannot do that just now. This says nothing against the files on it."""


class FullError(VolumeError):
    pass


class ArchivedError(VolumeError):
    """The object is in an archive class, such as Glacier, and cannot be read until the server has restored it."""


class RetainedError(VolumeError):
    """The volume works, but does not let this file go. The message says what stays, and why."""

    def __init__(self, reason: str, until: float = 0) -> None:
        super().__init__(reason)
        self.reason = reason
        self.until = until  # When its lock ends, in seconds since the epoch, if that is known.


class MissingError(Exception):
    """There is no such file, or no volume at all: only the label can tell which."""


class Store(Protocol):
    """File operations on a volume's medium, a folder or a bucket. Any call may hang, or raise VolumeError."""

    def read(self, path: str, limit: int | None = None) -> Generator[bytes, None, None]:
        """Yield a file's bytes from the medium, not from a cache of ours.

        Raises MissingError, DamagedFileError or ArchivedError.
        """

    def write(self, path: str, source: BinaryIO, tick: Tick) -> None:
        """Write a file whole and durably. If this fails, the path holds what it did before."""

    def remove(self, path: str) -> None:
        """Erase a file with all its earlier versions, if it is there. Raises RetainedError if any may stay."""

    def unarchive(self, path: str, days: int) -> bool:
        """Ask for a file in an archive class to be made readable for some days. Returns False if it is in none."""

    def clear_drafts(self) -> None:
        """Remove the unfinished writes that a crash left long ago. A newer one may be another process's."""

    def drafts(self) -> list[str]:
        """Name the writes that are unfinished, whether their writers live or not."""

    def remove_drafts(self, names: list[str]) -> None: ...

    def paths(self, folder: str) -> Iterator[str]:
        """Yield the paths of the files under a folder, at any depth, sorted."""

    def space(self) -> Space | None: ...

"""The one way that anything reaches a disk for good: write under another name, sync, rename, sync the directory.

Root works in folders that the service user owns. Nothing here lets a link in such a folder lead root to a file or
folder that is not that user's.
"""

import errno
import fcntl
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

FILE_MODE = 0o640
DIRECTORY_MODE = 0o750


class Draft:
    """A file being written. It takes its real name only when it is whole and synced.

    With `claim` it is `locked` while it is open, which tells whoever tidies the directory that its writer lives.
    That is not for network shares, where a lock can bar readers.
    """

    def __init__(self, directory: Path, *, claim: bool = False) -> None:
        self.path = directory / f"{secrets.token_hex(8)}.part"
        with _pinned(self.path) as safe:
            self.fd = os.open(safe, os.O_RDWR | os.O_CREAT | os.O_EXCL, FILE_MODE)
            _inherit_owner(safe)
        if claim:
            with suppress(OSError):
                fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._synced = False
        self._published = False

    def write(self, data: bytes | memoryview, offset: int) -> None:
        self._synced = False
        while data:
            written = os.pwrite(self.fd, data, offset)
            data, offset = data[written:], offset + written

    def sync(self) -> None:
        if not self._synced:
            os.fsync(self.fd)
            self._synced = True

    def publish(self, path: Path) -> None:
        """Rename the file. The name is durable after `sync_directory`, which several files can share."""
        self.sync()
        rename(self.path, path)
        self._published = True

    def close(self) -> None:
        """Close the file, and remove it unless it was published."""
        if self.fd < 0:
            return
        if not self._published:
            with suppress(OSError), _pinned(self.path) as safe:  # On a disk that has failed; start-up clears drafts.
                safe.unlink()
        fd, self.fd = self.fd, -1
        with suppress(OSError):  # Anything that mattered was reported by the sync.
            os.close(fd)


def write_file(path: Path, content: bytes, *, drafts: Path | None = None) -> None:
    """Replace a small file. After a crash it holds either the old content or the new."""
    draft = Draft(drafts or path.parent, claim=drafts is not None)
    try:
        draft.write(content, 0)
        draft.publish(path)
    finally:
        draft.close()
    sync_directory(path.parent)


def append_line(path: Path, line: bytes) -> None:
    """Add to a log. A line that a crash left unfinished does not spoil this one."""
    touch(path)
    with _pinned(path, follow=True) as safe, safe.open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        torn = size and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write((b"\n" if torn else b"") + line + b"\n")
        file.flush()
        os.fsync(file.fileno())
    if not size:
        sync_directory(path.parent)


def rename(old: Path, new: Path) -> None:
    """Rename a file. The name is durable after `sync_directory`."""
    with _pinned(old) as source, _pinned(new) as target:
        source.rename(target)


def remove(*paths: Path) -> None:
    for path in paths:
        with suppress(FileNotFoundError), _pinned(path) as safe:
            safe.unlink()
            sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def make_directory(path: Path, *, inside: Path | None = None) -> None:
    """Create a directory and its parents durably. `inside` is never created: it may be a disk that has gone."""
    if path == inside or path.is_dir():
        return
    make_directory(path.parent, inside=inside)
    with _pinned(path) as safe:
        safe.mkdir(DIRECTORY_MODE, exist_ok=True)
        _inherit_owner(safe)
    sync_directory(path.parent)


def touch(path: Path) -> None:
    """Create an empty file, if there is none, with the owner and mode of all our files."""
    try:
        with _pinned(path) as safe:
            os.close(os.open(safe, os.O_WRONLY | os.O_CREAT | os.O_EXCL, FILE_MODE))
            _inherit_owner(safe)
    except FileExistsError:
        if os.geteuid() == 0:  # The caller is about to open it.
            _resolve(path)


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold an exclusive lock on a file or directory, against other threads and processes.

    Without `wait`, raises BlockingIOError if the lock is held.
    """
    with _pinned(path, follow=True) as safe:
        fd = os.open(safe, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(fd)


@contextmanager
def _pinned(path: Path, *, follow: bool = False) -> Iterator[Path]:
    """Yield a name for `path` that no other user can redirect. Without `follow`, its last part is not looked at."""
    checked = path if follow else path.parent
    if os.geteuid() != 0 or _is_roots_alone(checked, int(time.monotonic())):
        yield path
        return
    real, _ = _resolve(checked)
    fd = os.open(real, os.O_PATH)
    try:
        if (handle := Path(f"/proc/self/fd/{fd}")).readlink() != real:  # A link was put in since we looked.
            raise _refusal(path)
        yield handle if follow else handle / path.name
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        os.close(fd)


@lru_cache(maxsize=64)
def _is_roots_alone(path: Path, _second: int) -> bool:
    """Whether root owns every part of the path, so that no other user can redirect it.

    Only root can make a yes untrue, so the answer is kept for the second. Walking the path for each write would slow a
    `serve` that runs as root. On the appliance the data directory is the service user's, so the answer there is no.
    """
    return not _resolve(path)[1]


def _resolve(path: Path) -> tuple[Path, bool]:
    """Return the path without links, and whether it passes through a folder of a user other than root.

    Raises PermissionError at a link that such a user controls, unless it leads to something of that user's own.
    """
    real, folder_owner, is_exposed = Path("/"), 0, False
    for name in path.absolute().parts[1:]:
        real = real.parent if name == ".." else real / name
        status = real.lstat()
        if stat.S_ISLNK(status.st_mode):
            link, controller = real, folder_owner or status.st_uid
            if link == Path("/proc/self"):  # It is the kernel's, but seems another user's within a user namespace.
                controller = 0
            if not link.exists():  # It dangles, or is part of a loop.
                raise _refusal(link) if controller else FileNotFoundError(errno.ENOENT, "it leads nowhere", str(link))
            real, passed_exposed = _resolve(link.parent / link.readlink())
            status, is_exposed = real.lstat(), is_exposed or passed_exposed or bool(controller)
            if controller not in (0, status.st_uid):
                raise _refusal(link)
        folder_owner = status.st_uid
        is_exposed = is_exposed or folder_owner != 0
    return real, is_exposed


def _refusal(link: Path) -> PermissionError:
    return PermissionError(errno.EACCES, "root does not follow a link that another user controls", str(link))


def _inherit_owner(path: Path) -> None:
    # A command run by root must not leave files that the unprivileged service cannot use.
    if os.geteuid() == 0 and (parent := path.parent.stat()).st_uid != 0:
        with suppress(OSError):  # Some file systems have no owners.
            os.chown(path, parent.st_uid, parent.st_gid, follow_symlinks=False)

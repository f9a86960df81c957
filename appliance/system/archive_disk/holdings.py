"""List the stored files and corrections on a data disk, and compare two data disks. No file is opened."""

import fnmatch
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, takewhile
from pathlib import Path

_IMAGES = ("objects", "[0-9]*", "[0-9]*", "[0-9]*.*")
_CORRECTIONS = ("corrections", "[0-9]*.json")


@dataclass(frozen=True)
class Holdings:
    """Counts of the images and corrections on a data disk, or of those that another data disk lacks.

    Earlier versions and images in the bin are counted too.
    """

    images: int = 0
    corrections: int = 0
    newest: tuple[str, ...] = ()  # The last image and correction of each partition, with their sizes and times.

    def __bool__(self) -> bool:
        return bool(self.images or self.corrections)

    def __str__(self) -> str:
        images = f"{self.images} image{'' if self.images == 1 else 's'}"
        corrections = f" and {self.corrections} correction{'' if self.corrections == 1 else 's'}"
        return images + (corrections if self.corrections else "")


def partitions(disk: Path) -> list[Path]:
    try:
        return sorted(path for path in (disk / "partitions").iterdir() if path.is_dir())
    except FileNotFoundError:
        return []


def of(disk: Path, *, beyond: Path | None = None) -> Holdings:
    """Count what the disk mounted at `disk` holds, or only what it got after it parted from the one at `beyond`."""
    counts, newest = {_IMAGES: 0, _CORRECTIONS: 0}, []
    for partition in partitions(disk):
        for kind in counts:
            paths = _since_parting(partition, beyond and beyond / partition.relative_to(disk), kind)
            if last := next(paths, None):
                counts[kind] += 1 + sum(1 for _ in paths)
                newest.append(f"{last.relative_to(disk)} {_version(last)}")
    return Holdings(counts[_IMAGES], counts[_CORRECTIONS], tuple(newest))


def images_since_parting(theirs: Path, ours: Path) -> list[int]:
    """Return the numbers of the files that one copy of a partition got after it parted from the other, in order."""
    return sorted(int(path.stem) for path in _since_parting(theirs, ours, _IMAGES))


def _since_parting(theirs: Path, ours: Path | None, kind: tuple[str, ...]) -> Iterator[Path]:
    """Yield, newest first, the files that `theirs` gained after it diverged from `ours`.

    Files are numbered in order and never changed, so all those before one that both have are common history.
    """

    def differs(path: Path) -> bool:
        with suppress(OSError):
            return not ours or _version(ours / path.relative_to(theirs)) != _version(path)
        return True

    return takewhile(differs, _newest_first(theirs, kind))


def _newest_first(folder: Path, patterns: tuple[str, ...]) -> Iterator[Path]:
    pattern, rest = patterns[0], patterns[1:]
    try:  # Unlike glob, iterdir reports a folder that cannot be read, which must not pass for an empty one.
        names = [path.name for path in folder.iterdir()]
    except FileNotFoundError:
        return
    paths = [folder / name for name in sorted(fnmatch.filter(names, pattern), reverse=True)]
    if rest:
        for path in filter(Path.is_dir, paths):
            yield from _newest_first(path, rest)
    else:  # A stored file can have a stub file beside it, which sorts after it here.
        yield from (next(same) for stem, same in groupby(paths, lambda path: path.stem) if stem.isdigit())


def _version(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_size, status.st_mtime_ns

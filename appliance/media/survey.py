"""List the studies on a disc or in a folder, before an import.

The files themselves are read; a DICOMDIR only tells what is missing.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.directory import dicomdir, dicomdir_reading
from appliance.encoding.directory.record_keys import person
from appliance.encoding.recognition import Content, recognise
from appliance.errors import PrivateError
from appliance.media.folders import MAX_ENTRIES, Folder, Skipped, folded

_NAMED = "named by the DICOMDIR, but "
_PACKED = {".ZIP": "a ZIP archive; unpack it to import what it holds", ".ISO": "a disc image; mount it to import it"}


@dataclass
class Study:
    uid: str  # Empty for the files that name none.
    attributes: Attributes  # Of its first file.
    modalities: set[str] = field(default_factory=set)
    names: list[str] = field(default_factory=list)
    size_bytes: int = 0


@dataclass(frozen=True)
class Survey:
    """The studies found on a medium, and the files that were skipped."""

    folder: Folder
    studies: list[Study]
    skipped: list[Skipped]


def survey(path: Path, tick: Callable[[], None], *, links: bool) -> Survey:
    """List the studies at `path`, which is a folder, a file, or a DICOMDIR that stands for its folder."""
    if path.is_dir():
        surveyor = _Surveyor(Folder(path, links=links), tick)
        surveyor.examine_all(other_sets=True)
        if not (surveyor.studies or surveyor.skipped or surveyor.directories):
            raise PrivateError(f"{path} holds no files; is the disc mounted there?")
    elif path.is_file():
        surveyor = _Surveyor(Folder(path.parent, links=links), tick)
        surveyor.examine(path.name)
        if surveyor.directories or folded(path.name) == dicomdir.NAME:
            surveyor = _Surveyor(surveyor.folder, tick)
            surveyor.examine_all(other_sets=False)
        elif not surveyor.studies:
            raise PrivateError(f"{path}: {surveyor.skipped[path.name].reason}")
    else:
        cause = "is neither a folder nor a plain file" if path.exists() else "does not exist"
        raise PrivateError(f"{path} {cause}; name a folder, a DICOMDIR or a DICOM file")
    for name, content in surveyor.directories.items():
        surveyor.check_directory(name, content)
    return Survey(surveyor.folder, list(surveyor.studies.values()), list(surveyor.skipped.values()))


class _Surveyor:
    def __init__(self, folder: Folder, tick: Callable[[], None]) -> None:
        self.folder = folder
        self.studies: dict[tuple[str, ...], Study] = {}
        self.skipped: dict[str, Skipped] = {}
        self.directories: dict[str, Content] = {}
        self._instances: set[int] = set()  # Hashes of their UIDs, which take less room.
        self._own_reasons: dict[str, str] = {}  # Why the files that a DICOMDIR names were skipped.
        self._tick = tick

    def examine_all(self, *, other_sets: bool) -> None:
        for found in self.folder.walk(self._tick, other_sets=other_sets):
            if isinstance(found, Skipped):
                self.skipped[found.name] = found
            else:
                self.examine(found)
            self._tick()

    def examine(self, name: str) -> None:
        base = folded(Path(name).name)
        try:
            with self.folder.open(name) as fd:
                content, size = recognise(fd), os.fstat(fd).st_size
        except (OSError, MalformedError) as error:
            self._skip(name, reason_of(error), is_fault=base != dicomdir.NAME)
            return
        if content and content.is_directory:
            self.directories[name] = content
        elif content and (base != dicomdir.NAME or content.attributes):
            self._add(name, content)
        elif base == dicomdir.NAME:
            self._skip(name, "a damaged DICOMDIR, which is not needed", is_fault=False)
        else:
            reason = _PACKED.get(Path(base).suffix, "not a DICOM file") if size else "an empty file"
            self._skip(name, reason, is_fault=False)

    def check_directory(self, name: str, content: Content) -> None:
        start = Path(name).parent
        try:
            with self.folder.open(name) as fd:
                for reference in dicomdir_reading.references(fd, content):
                    self._check_reference(reference, start)
                    self._tick()
        except (OSError, MalformedError) as error:
            self._skip(name, f"a damaged DICOMDIR, which is not needed: {reason_of(error)}", is_fault=False)

    def _check_reference(self, reference: dicomdir_reading.Reference, start: Path) -> None:
        if reference.sop_instance_uid and hash(reference.sop_instance_uid) in self._instances:
            return  # Under that name or another.
        if len(self.skipped) > MAX_ENTRIES:
            raise MalformedError(f"it names over {MAX_ENTRIES} files that are missing")
        name = self.folder.find(reference.file_id, start)
        if name is None or (self.folder.root / name).is_dir():
            name, reason = str(start.joinpath(*reference.file_id)), "missing"
        elif skipped := self.skipped.get(name):
            reason = self._own_reasons.get(name, skipped.reason)
        else:
            return
        self._own_reasons[name] = reason
        self.skipped[name] = Skipped(name, _NAMED + reason, is_fault=True, study_uid=reference.study_uid)

    def _add(self, name: str, content: Content) -> None:
        attributes = content.attributes
        uid = text_of(attributes, "StudyInstanceUID")
        # Two people under one study UID are listed apart.
        study = self.studies.setdefault((uid, *person(attributes)[:2]), Study(uid, attributes))
        study.names.append(name)
        study.modalities |= {text_of(attributes, "Modality")[:16]} - {""}
        study.size_bytes += content.length
        self._instances.add(hash(text_of(attributes, "SOPInstanceUID")))

    def _skip(self, name: str, reason: str, *, is_fault: bool) -> None:
        self.skipped[name] = Skipped(name, reason, is_fault)


def reason_of(error: Exception) -> str:
    return f"unreadable: {error.strerror}" if isinstance(error, OSError) else str(error)

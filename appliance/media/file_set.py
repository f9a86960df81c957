"""Create a DICOM file set in a folder, or add to one.

Replacing its DICOMDIR is the commit: new files count from then on.
"""

import base64
import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from appliance import durable
from appliance.encoding.dataset import part10
from appliance.encoding.dataset.attributes import Attributes, new_uid, text_of
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.directory import dicomdir
from appliance.encoding.directory.dicomdir import Member
from appliance.encoding.directory.dicomdir_reading import Node, Tree, file_id_of, read_tree
from appliance.encoding.recognition import Content, recognise
from appliance.errors import ApplianceError
from appliance.media.contents import Contents
from appliance.media.folders import Folder, folded

_IMAGES = "DICOM"
_DRAFT = re.compile(r"[0-9a-f]{16}\.part")
_ORIGIN = "exported from sha256 "


def header(sop_class_uid: str, sop_instance_uid: str, syntax: str, sha256: str) -> bytes:
    """Build the Part 10 header of an exported file.

    It names the stored content that the file was made from, so that a later export can tell if that has changed.
    """
    return dicomdir.file_header(sop_class_uid, sop_instance_uid, syntax, _ORIGIN + sha256)


@contextmanager
def drafting(folder: Path) -> Iterator[tuple[durable.Draft, BinaryIO]]:
    """Open a draft file in a folder, with a stream to write to it.

    The caller flushes the stream before it publishes the draft.
    """
    with closing(durable.Draft(folder)) as draft:
        stream = os.fdopen(draft.fd, "wb", closefd=False)
        try:
            yield draft, stream
        finally:
            with suppress(OSError):  # Closing flushes, which fails again on a full disk.
                stream.close()


@contextmanager
def updating(root: Path) -> Iterator["FileSet"]:
    """Lock a folder and open its file set for adding to, creating the folder if need be.

    Files that were added and not committed are removed at the end.
    """
    with locked_folder(root), closing(FileSet(root)) as opened:
        yield opened


@contextmanager
def locked_folder(root: Path) -> Iterator[None]:
    """Lock a folder against other exports, creating it if need be, and remove the drafts that one has left there."""
    if root.exists() and not root.is_dir():
        raise ApplianceError("that is not a folder; name one that is new, or holds a file set")
    durable.make_directory(root)
    with ExitStack() as stack:
        try:
            stack.enter_context(durable.locked(root, wait=False))
        except BlockingIOError:
            raise ApplianceError("another export is writing there; try again when it has finished") from None
        durable.remove(*(path for path in root.iterdir() if _DRAFT.fullmatch(path.name)))
        yield


class FileSet:
    def __init__(self, root: Path) -> None:
        self.folder = Folder(root, links=False)
        self.directory_name = self.folder.find([dicomdir.NAME])
        self._uid, self._tree = self._read(self.directory_name) if self.directory_name else _empty()
        self.contents = Contents(self._tree.roots, self._attributes_of)
        self._named = {tuple(map(folded, file_id_of(node.keys))) for node in self.contents.files()}
        self._added: list[Path] = []
        self._superseded: list[Path] = []

    @property
    def keys(self) -> Attributes:
        return self._tree.keys

    def holds(self, sop_instance_uid: str, sha256: str) -> bool:
        """Tell whether the file set already has this version of an instance.

        A file that another product wrote is taken to be the same, whatever it holds.
        """
        content = self._content(self._name_of(self.contents.find(sop_instance_uid)))
        if not content or text_of(content.attributes, "SOPInstanceUID") != sop_instance_uid:
            return False
        return origin_of(content) in (None, sha256)

    def add(self, draft: durable.Draft, sop_class: str, uid: str, syntax: str, attributes: Attributes) -> None:
        study, series = (text_of(attributes, key) for key in ("StudyInstanceUID", "SeriesInstanceUID"))
        folders = (_IMAGES, short_name("S", study), short_name("E", series))
        place = self.folder.root
        for name in folders:
            if (place := place / name).is_symlink() or (place.exists() and not place.is_dir()):
                raise ApplianceError(f"something that is not a folder is named {name} there; export to another folder")
            durable.make_directory(place, inside=self.folder.root)
        candidates = ((*folders, short_name("I", f"{uid} {attempt}")) for attempt in itertools.count())
        file_id = next(one for one in candidates if self._is_free(one, uid))
        draft.publish(place / file_id[-1])
        self._added.append(place / file_id[-1])
        self._named.add(file_id)
        if (earlier := self._name_of(self.contents.find(uid))) and self._is_our_copy(earlier, uid):
            self._superseded.append(self.folder.root / earlier)
        self.contents.add(Member(file_id, sop_class, uid, syntax, attributes))

    def commit(self) -> None:
        if not self._added:
            return
        for folder in {path.parent for path in self._added}:
            durable.sync_directory(folder)
        name = self.directory_name or dicomdir.NAME
        with drafting(self.folder.root) as (draft, target):
            dicomdir.write_records(target, self._uid, self._tree.head, self.contents.records(), self._tree.tail)
            target.flush()
            draft.sync()
            self._added = []  # If the rename is cut short, the new directory may be the one that stands.
            draft.publish(self.folder.root / name)
        durable.sync_directory(self.folder.root)
        durable.remove(*self._superseded)
        self.directory_name, self._superseded = name, []
        self.folder = Folder(self.folder.root, links=False)  # It remembers listings.

    def close(self) -> None:
        for path in self._added:
            with suppress(OSError):
                path.unlink()
                for folder in path.parents[:3]:
                    folder.rmdir()

    def _read(self, name: str) -> tuple[str, Tree]:
        try:
            with self.folder.open(name) as fd:
                if not (content := recognise(fd)):
                    raise MalformedError("it is not a DICOM file")
                return text_of(content.meta, "MediaStorageSOPInstanceUID") or new_uid(), read_tree(fd, content)
        except (MalformedError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise ApplianceError(f"the DICOMDIR there cannot be added to: {cause}; export to another folder") from None

    def _is_free(self, file_id: tuple[str, ...], uid: str) -> bool:
        """Tell whether a File ID can be used for this instance.

        What an export that was cut short has left of the same instance may be written over.
        """
        name = "/".join(file_id)
        if file_id in self._named:
            return False
        return not os.path.lexists(self.folder.root / name) or self._is_our_copy(name, uid)

    def _is_our_copy(self, name: str, uid: str) -> bool:
        content = self._content(name)
        return bool(content and origin_of(content) and text_of(content.attributes, "SOPInstanceUID") == uid)

    def _name_of(self, node: Node | None) -> str | None:
        return self.folder.find(file_id) if node and (file_id := file_id_of(node.keys)) else None

    def _content(self, name: str | None) -> Content | None:
        if name:
            with suppress(OSError, MalformedError), self.folder.open(name) as fd:
                return recognise(fd)
        return None

    def _attributes_of(self, node: Node) -> Attributes:
        return content.attributes if (content := self._content(self._name_of(node))) else {}


def _empty() -> tuple[str, Tree]:
    uid = new_uid()
    name = short_name("D", uid)
    return uid, Tree({"FileSetID": name}, dicomdir.identification(name), [])


def short_name(letter: str, text: str) -> str:
    """Derive an 8-character name from a UID. It is always the same, and says nothing of the patient."""
    return letter + base64.b32encode(hashlib.sha256(ascii(text).encode()).digest()).decode()[:7]


def origin_of(content: Content) -> str | None:
    """Return the version that `header` has named in a file, or None if we did not export it."""
    private = text_of(content.meta, "PrivateInformation").rstrip("\0")
    is_ours = text_of(content.meta, "PrivateInformationCreatorUID") == part10.IMPLEMENTATION_CLASS_UID
    return private.removeprefix(_ORIGIN) if is_ours and private.startswith(_ORIGIN) else None

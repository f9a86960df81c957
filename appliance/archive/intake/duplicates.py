"""Decide whether an arrival under a stored SOP Instance UID is the same instance, although its bytes differ.

It is, if it is what we compressed it from, or if it has the same elements and pixels as our copy, stored or edited.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress

from appliance.archive.corrections import outgoing
from appliance.archive.files import StoredFile
from appliance.archive.indexing import recovery
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers.copying import UNREADABLE
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.convert import convert
from appliance.encoding.dataset.elements import Element, Walker
from appliance.encoding.dataset.part10 import FileMeta
from appliance.encoding.dataset.source import FileSource, MalformedError
from appliance.encoding.dataset.syntaxes import IMPLICIT, IMPLICIT_LAYOUT
from appliance.encoding.dataset.transcode import ConversionError

_PADDING = 0xFFFCFFFC


def is_origin(partition: Partition, stored: StoredFile, meta: FileMeta) -> bool:
    entry = recovery.read_entry(partition.files, stored.number, partition.configuration())[0]
    return entry is not None and entry.meta.origin == meta.fingerprint


def is_at_hand(storage: TieredStorage, stored: StoredFile) -> bool:
    with suppress(*UNREADABLE), storage.open(stored, _never, keep=False):
        return True
    return False


def is_equivalent(
    storage: TieredStorage, stored: StoredFile, fd: int, arriving: StoredFile, *, only_edited: bool
) -> bool:
    """Tell whether an arrival has the same elements and pixels as our copy, stored or edited.

    It is true only once our copy has matched its checksum.
    """
    with suppress(*UNREADABLE, ConversionError, MalformedError):
        ours = [] if only_edited else [storage.open(stored, _never, keep=False)]
        if outgoing.version_of(storage.partition, stored) != stored.sha256:
            ours.append(outgoing.opened(storage, stored, _never, keep=False))
        theirs = _digest(storage, fd, arriving) if ours else None
        for opening in ours:
            with opening as (own_fd, file):
                if _digest(storage, own_fd, file) == theirs:
                    return True
    return False


def _digest(storage: TieredStorage, fd: int, file: StoredFile) -> bytes:
    """Hash the data set in implicit VR, regardless of how the lengths of its sequences were written."""
    with tempfile.TemporaryFile(dir=storage.partition.files.incoming) as plain:
        convert(storage.decoders, fd, file.offset, file.length, file.syntax, plain, IMPLICIT, _never)
        walker, digest = Walker(FileSource(plain.fileno(), 0, os.fstat(plain.fileno()).st_size)), hashlib.sha256()
        for part in _parts(walker, walker.data_set(IMPLICIT_LAYOUT)):
            digest.update(part)
        return digest.digest()


def _parts(walker: Walker, elements: Iterator[Element]) -> Iterator[bytes]:
    for element in (element for element in elements if element.tag != _PADDING):
        if element.is_sequence:
            yield b"%x[" % element.tag
            for _, nested in walker.items(element):
                yield from _parts(walker, nested)
                yield b";"
            yield b"]"
        else:
            yield b"%x:%x:" % (element.tag, element.length)
            yield from walker.source.chunks(element.length)


def _never() -> None:
    """Do nothing, as the `tick` callback: nothing can cancel a store."""

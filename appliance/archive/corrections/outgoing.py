"""Open an instance for sending or export: its stored bytes, or if it was edited, a copy with the edits."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from appliance.archive.correction_records import applying, correction_table
from appliance.archive.files import StoredFile
from appliance.archive.indexing import recovery
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers.read_ahead import ReadAhead
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.encoding.dataset.amend import amend
from appliance.encoding.dataset.source import Source, open_source

# Raise it when the same journal gives other bytes, so that copies exported before are replaced.
_RULES = "3"


def version_of(partition: Partition, file: StoredFile) -> str:
    """Return a digest that changes with an instance's content and with each edit of its study. It reads no file."""
    with partition.reading() as db:
        edits = correction_table.edits_of_instance(db, file.sop_instance_uid)
    if not edits:
        return file.sha256
    charset = partition.configuration().settings.site_charset
    return hashlib.sha256(" ".join([_RULES, charset, file.sha256, *edits]).encode()).hexdigest()


@contextmanager
def opened(
    storage: TieredStorage, file: StoredFile, tick: Tick, *, keep: bool = True, read_ahead: ReadAhead | None = None
) -> Iterator[tuple[int, StoredFile]]:
    """Open an instance with its edits applied.

    An edited copy has no file header. It yields and raises as `TieredStorage.open` does, and may also raise
    ConversionError or OSError.
    """
    partition = storage.partition
    with storage.open(file, tick, keep=keep, read_ahead=read_ahead) as (fd, file):

        def source() -> Source:
            return open_source(fd, file.offset, file.length, file.syntax)

        with partition.reading() as db:
            is_edited = bool(correction_table.edits_of_instance(db, file.sop_instance_uid))
        if is_edited:
            meta, configuration = storage.header_of(fd, file), partition.configuration()
            as_received = recovery.scan_for_index(source(), meta, configuration).attributes
            with partition.reading() as db:
                amendments = applying.amendments(db, as_received, configuration.settings.patient_identity)
            if amendments:
                override, scratch = recovery.charset_of(meta, configuration), partition.files.incoming
                site_charset = configuration.settings.site_charset
                with tempfile.TemporaryFile(dir=scratch) as copy:
                    amend(source, file.syntax, override, amendments, copy, scratch, tick, site_charset)
                    yield copy.fileno(), replace(file, offset=0, length=os.fstat(copy.fileno()).st_size)
                return
        yield fd, file

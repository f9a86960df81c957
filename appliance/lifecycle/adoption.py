"""Index what the volumes hold and the index lacks. That is how a new appliance takes over from a lost one."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from appliance import durable
from appliance.archive.corrections import journal_copies
from appliance.archive.database import index
from appliance.archive.database.tables import copy_table, instance_table, sweep_table, totals_table, volume_table
from appliance.archive.database.tables.copy_table import Copy
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import recovery
from appliance.archive.indexing.stubs import Stub
from appliance.archive.partitions.maintenance import Problem, Report
from appliance.archive.partitions.online import MB
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import erased_lists
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import ArchivedError, Tick
from appliance.archive.volumes.volume import Volume, checked_header
from appliance.encoding.dataset.attributes import without_bulk
from appliance.encoding.dataset.elements import PIXEL_DATA
from appliance.encoding.dataset.source import InflatingSource, Source
from appliance.encoding.dataset.syntaxes import DEFLATED
from appliance.lifecycle import leftovers
from appliance.lifecycle.leftovers import Kind
from appliance.settings.file import SettingsFile

_HEAD_BYTES = (MB // 16, MB, 16 * MB)  # As much is read as it takes to reach the pixels.
_BATCH_FILES = 100


def adopt(storage: TieredStorage, volumes: Sequence[Volume], tick: Tick, *, take_all: bool = False) -> Report:
    """Index the volumes' unknown files, by writing a stub file for each on the data disk.

    Only headers are read, and the files stay where they are. The next scrub checks the rest. Erased files are left out,
    and so are earlier arrivals of their instances unless `take_all` is set.
    """
    report, folder = Report(problems=journal_copies.adopt(storage, volumes, tick)), layout.images(storage.name)
    report.problems += erased_lists.adopt(storage.online, list(volumes), tick)
    listings = [zip(volume.paths(folder, tick), itertools.repeat(at)) for at, volume in enumerate(volumes)]
    found = ((path, volumes[at]) for path, at in heapq.merge(*listings))
    for _, of_minute in itertools.groupby(found, lambda one: one[0].rpartition("/")[0]):
        new: dict[str, Stub] = {}
        for path, volume in _unknown(storage.partition, list(of_minute)):
            try:
                stub = new.get(path) or _read_stub(storage.settings_file, volume, path, tick)
            except DamagedFileError as error:
                report.problems.append(Problem(f"{volume.name}:{path}", "", str(error)))
                continue
            except ArchivedError:
                report.problems.append(leftovers.Leftover(path, Kind.ARCHIVED).problem(volume))
                continue
            if (kind := leftovers.judge(storage.online, volume, stub.meta)) is Kind.ERASED:
                with storage.partition.changing() as db:
                    sweep_table.add(db, [layout.minute_in(path)])
            elif kind is Kind.EARLIER and not take_all:
                report.problems.append(leftovers.Leftover(path, kind, stub.meta.sop_instance_uid).problem(volume))
            else:
                new[path] = replace(stub, copies=[*stub.copies, Copy(volume.id, volume.name, path)])
        for batch in _batches(sorted(new.values(), key=lambda stub: stub.meta.received)):
            _take(storage, batch, report, tick)
    return report


def _unknown(partition: Partition, found: list[tuple[str, Volume]]) -> list[tuple[str, Volume]]:
    with partition.reading() as db:
        return [
            (path, volume)
            for path, volume in found
            if layout.is_image_path(path) and not copy_table.is_recorded(db, volume.id, path)
        ]


def _read_stub(settings_file: SettingsFile, volume: Volume, path: str, tick: Tick) -> Stub:
    for size in _HEAD_BYTES:
        start = volume.head(path, size, tick) or b""
        meta, offset = checked_header(path, start)
        source = Source(start[offset:])
        source = InflatingSource(source) if meta.syntax == DEFLATED else source
        found = recovery.scan_for_index(source, meta, settings_file.current())
        if len(start) < size or PIXEL_DATA in found.filled:
            break
    if len(start) < min(size, offset + meta.length):
        raise DamagedFileError("the file is cut off")
    return Stub(meta, offset, without_bulk(found.attributes), [])


def _batches(found: Iterable[Stub]) -> Iterator[list[Stub]]:
    """Group the stubs into batches in which no UID occurs twice, so each stub can be judged by the index alone."""
    batch: dict[str, Stub] = {}
    for stub in found:
        if stub.meta.sop_instance_uid in batch or len(batch) == _BATCH_FILES:
            yield list(batch.values())
            batch = {}
        batch[stub.meta.sop_instance_uid] = stub
    if batch:
        yield list(batch.values())


def _take(storage: TieredStorage, batch: list[Stub], report: Report, tick: Tick) -> None:
    partition = storage.partition
    with ExitStack() as stack:
        drafts: list[tuple[durable.Draft, Stub, StoredFile | None]] = []
        for stub in batch:
            with partition.reading() as db:
                uid = stub.meta.sop_instance_uid
                same = next((file for file in instance_table.versions(db, uid) if file.holds(stub.meta)), None)
                current = instance_table.current_file(db, uid)
                is_earlier = current is not None and instance_table.received(db, current) > stub.meta.received
            if same:
                _add_copies(storage, same, stub.copies, report.problems.append, tick)
                continue
            draft = stack.enter_context(closing(partition.files.draft()))
            draft.write(replace(stub, is_earlier=is_earlier).encode(), 0)
            draft.sync()
            drafts.append((draft, stub, current))
        with partition.writing() as db:
            partition.catch_up(db)
            number = totals_table.get(db).last_file
            for draft, stub, current in drafts:
                # If it has been sent to us meanwhile, the next scan judges it again.
                if instance_table.current_file(db, stub.meta.sop_instance_uid) == current:
                    partition.files.place(draft, number := number + 1, as_stub=True)
            report.files += partition.catch_up(db)
            with index.transaction(db):
                used = {copy.volume for _, stub, _ in drafts for copy in stub.copies}
                volume_table.ask_for_scrub(db, used)


def _add_copies(
    storage: TieredStorage, file: StoredFile, found: list[Copy], complain: Callable[[Problem], None], tick: Tick
) -> None:
    with storage.partition.reading() as db:
        have = {copy.volume for copy in copy_table.of_file(db, file.number) if copy.is_sound}
    for copy in (copy for copy in found if copy.volume not in have):
        try:
            storage.volumes()[copy.volume].check(copy.path, file, tick)
        except DamagedFileError as error:
            complain(Problem(f"{copy.volume_name}:{copy.path}", file.sop_instance_uid, str(error)))
            continue
        with storage.partition.changing() as db:
            if instance_table.is_indexed(db, file.number):
                copy_table.add(db, file.number, copy)


def still_lost(partition: Partition, problems: list[Problem]) -> list[Problem]:
    """Return the problems that a reindex met, without those whose instances a volume has brought back."""
    with partition.reading() as db:
        return [one for one in problems if not instance_table.current_file(db, one.sop_instance_uid)]

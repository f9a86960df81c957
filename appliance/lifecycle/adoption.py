"""Index what the volumes hold and the index lacks. That is how a new appliance takes over from a lost one."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from appliance import durable
from appliance.archive.corrections import journal_copies
from appliance.archive.database import copies, index
from appliance.archive.database.copies import Copy
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import recovery
from appliance.archive.indexing.cards import Card
from appliance.archive.partitions.maintenance import Problem, Report
from appliance.archive.partitions.online import MB
from appliance.archive.tiers import erased, erased_lists
from appliance.archive.tiers.library import Library
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import Tick
from appliance.archive.volumes.volume import Volume, checked_header
from appliance.encoding.dataset.attributes import without_bulk
from appliance.encoding.dataset.elements import PIXEL_DATA
from appliance.encoding.dataset.source import InflatingSource, Source
from appliance.encoding.dataset.syntaxes import DEFLATED
from appliance.lifecycle import leftovers
from appliance.lifecycle.leftovers import Kind

_HEAD_BYTES = (MB // 16, MB, 16 * MB)  # As much is read as it takes to reach the pixels.
_BATCH_FILES = 100


def adopt(library: Library, volumes: Sequence[Volume], tick: Tick, *, take_all: bool = False) -> Report:
    """Index the volumes' unknown files, by writing a card (stub file) for each on the data disk.

    Only headers are read, and the files stay where they are. The next scrub checks the rest. Erased files are left out,
    and so are earlier arrivals of their instances unless `take_all` is set.
    """
    report, folder = Report(problems=journal_copies.adopt(library, volumes, tick)), layout.images(library.name)
    report.problems += erased_lists.adopt(library, list(volumes), tick)
    listings = [zip(volume.paths(folder, tick), itertools.repeat(at)) for at, volume in enumerate(volumes)]
    found = ((path, volumes[at]) for path, at in heapq.merge(*listings))
    for _, of_minute in itertools.groupby(found, lambda one: one[0].rpartition("/")[0]):
        new: dict[str, Card] = {}
        for path, volume in _unknown(library, list(of_minute)):
            try:
                card = new.get(path) or _read_card(library, volume, path, tick)
            except DamagedFileError as error:
                report.problems.append(Problem(f"{volume.name}:{path}", "", str(error)))
                continue
            if (kind := leftovers.judge(library, volume, card.meta)) is Kind.ERASED:
                with library.partition.changing() as db:
                    erased.ask_for_sweep(db, [layout.minute_in(path)])
            elif kind is Kind.EARLIER and not take_all:
                report.problems.append(leftovers.Leftover(path, kind, card.meta.sop_instance_uid).problem(volume))
            else:
                new[path] = replace(card, copies=[*card.copies, Copy(volume.id, volume.name, path)])
        for batch in _batches(sorted(new.values(), key=lambda card: card.meta.received)):
            _take(library, batch, report, tick)
    return report


def _unknown(library: Library, found: list[tuple[str, Volume]]) -> list[tuple[str, Volume]]:
    with library.partition.reading() as db:
        return [
            (path, volume)
            for path, volume in found
            if layout.is_image_path(path) and not copies.is_recorded(db, volume.id, path)
        ]


def _read_card(library: Library, volume: Volume, path: str, tick: Tick) -> Card:
    for size in _HEAD_BYTES:
        start = volume.head(path, size, tick) or b""
        meta, offset = checked_header(path, start)
        source = Source(start[offset:])
        source = InflatingSource(source) if meta.syntax == DEFLATED else source
        found = recovery.scan_for_index(source, meta, library.settings_file.current())
        if len(start) < size or PIXEL_DATA in found.filled:
            break
    if len(start) < min(size, offset + meta.length):
        raise DamagedFileError("the file is cut off")
    return Card(meta, offset, without_bulk(found.attributes), [])


def _batches(found: Iterable[Card]) -> Iterator[list[Card]]:
    """Group the cards into batches in which no UID occurs twice, so each card can be judged by the index alone."""
    batch: dict[str, Card] = {}
    for card in found:
        if card.meta.sop_instance_uid in batch or len(batch) == _BATCH_FILES:
            yield list(batch.values())
            batch = {}
        batch[card.meta.sop_instance_uid] = card
    if batch:
        yield list(batch.values())


def _take(library: Library, batch: list[Card], report: Report, tick: Tick) -> None:
    partition = library.partition
    with ExitStack() as stack:
        drafts: list[tuple[durable.Draft, Card, StoredFile | None]] = []
        for card in batch:
            with partition.reading() as db:
                uid = card.meta.sop_instance_uid
                same = next((file for file in index.versions(db, uid) if file.holds(card.meta)), None)
                current = index.current_file(db, uid)
                is_earlier = current is not None and index.received(db, current) > card.meta.received
            if same:
                _add_copies(library, same, card.copies, report.problems.append, tick)
                continue
            draft = stack.enter_context(closing(partition.files.draft()))
            draft.write(replace(card, is_earlier=is_earlier).encode(), 0)
            draft.sync()
            drafts.append((draft, card, current))
        with partition.writing() as db:
            partition.catch_up(db)
            number = index.totals(db).last_file
            for draft, card, current in drafts:
                # If it has been sent to us meanwhile, the next scan judges it again.
                if index.current_file(db, card.meta.sop_instance_uid) == current:
                    partition.files.place(draft, number := number + 1, as_card=True)
            report.files += partition.catch_up(db)
            with index.transaction(db):
                used = {copy.volume for _, card, _ in drafts for copy in card.copies}
                db.executemany("UPDATE volumes SET scrubbed = 0, scrub_after = 0 WHERE id = ?", zip(used))


def _add_copies(
    library: Library, file: StoredFile, found: list[Copy], complain: Callable[[Problem], None], tick: Tick
) -> None:
    with library.partition.reading() as db:
        have = {copy.volume for copy in copies.of_file(db, file.number) if copy.is_sound}
    for copy in (copy for copy in found if copy.volume not in have):
        try:
            library.volumes()[copy.volume].check(copy.path, file, tick)
        except DamagedFileError as error:
            complain(Problem(f"{copy.volume_name}:{copy.path}", file.sop_instance_uid, str(error)))
            continue
        with library.partition.changing() as db:
            if copies.is_indexed(db, file.number):
                copies.add(db, file.number, copy)


def still_lost(library: Library, problems: list[Problem]) -> list[Problem]:
    """Return the problems that a reindex met, without those whose instances a volume has brought back."""
    with library.partition.reading() as db:
        return [one for one in problems if not index.current_file(db, one.sop_instance_uid)]

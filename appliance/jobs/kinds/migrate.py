"""Move a study between the storage tiers (recall and release), for a job, a command, or a C-MOVE to ourselves."""

from collections.abc import Callable, Sequence

from appliance.archive.database.tables import copy_table, instance_table
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.tiers import freeing
from appliance.archive.tiers.copying import UNREADABLE
from appliance.archive.tiers.tiered_storage import OfflineError, TieredStorage
from appliance.archive.volumes.store import Tick
from appliance.jobs import queue, recall
from appliance.jobs.attempt import Attempt
from appliance.jobs.queue import Next, Verdict

MIGRATION, MIGRATION_INSTANCE = "1.2.840.113619.4.10", "1.2.840.113619.7.2"

_RECHECK_S = 600  # A volume that appears wakes the job.

# Told of each file, with the reason if it could not come.
Observer = Callable[[StoredFile, Exception | None], None]


def bring_online(storage: TieredStorage, files: Sequence[StoredFile], tick: Tick, observer: Observer) -> None:
    for file in files:
        tick()
        try:
            _recall(storage, file, tick)
        except UNREADABLE as error:
            observer(file, error)
        else:
            observer(file, None)


def _recall(storage: TieredStorage, file: StoredFile, tick: Tick) -> None:
    with storage.partition.reading() as db:
        if not copy_table.not_at_hand(db, [file.number]):
            return
    try:
        storage.recall(file, tick)
    except UNREADABLE:
        if not (successor := storage.successor(file)):
            raise
        _recall(storage, successor, tick)


def run_recall(attempt: Attempt) -> Verdict:
    storage, job, setbacks, done = attempt.storage, attempt.job, list[Exception](), 0
    with attempt.partition.reading() as db:
        files = instance_table.files_of(db, job.subject, current_only=True)
    storage.note_use(files)

    def observe(_: StoredFile, error: Exception | None) -> None:
        nonlocal done
        done += not error
        setbacks.extend([error] if error else [])
        attempt.note(queue.set_progress, job, done, len(files))

    attempt.note(recall.note_volumes, job.id, storage.offline(files).values())
    offline = storage.offline(files, with_archived=False)  # Only a read tells whether the server has restored one.
    bring_online(storage, [file for file in files if file not in offline], attempt.checkpoint, observe)
    wanted = sorted({*offline.values(), *(one.volume_name for one in setbacks if isinstance(one, OfflineError))})
    attempt.note(recall.note_volumes, job.id, wanted)
    if wanted:
        return Verdict(Next.LATER, f"waiting for volume {', '.join(wanted)}", _RECHECK_S)
    if passing := [error for error in setbacks if not isinstance(error, DamagedFileError)]:
        return Verdict(Next.AGAIN, str(passing[0]))
    return Verdict(Next.FAILED, f"{len(setbacks)} damaged: {setbacks[0]}") if setbacks else Verdict(Next.DONE)


def run_release(attempt: Attempt) -> Verdict:
    def progress(done: int, total: int) -> None:
        attempt.note(queue.set_progress, attempt.job, done, total)

    if refusal := freeing.refusal_to_free(attempt.storage, attempt.job.subject):
        return Verdict(Next.FAILED, refusal)
    freed = freeing.free_study(attempt.storage, attempt.job.subject, attempt.checkpoint, progress)
    return Verdict(Next.AGAIN, freed.obstacle) if freed.obstacle else Verdict(Next.DONE)

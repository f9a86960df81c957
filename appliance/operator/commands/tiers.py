"""Move studies between the tiers."""

from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

from appliance.access.accounts import Role
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.studies import WHOSE
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, FindingsError, argument, command

with deferred_imports():
    from appliance.archive.corrections import patients
    from appliance.archive.database import identities
    from appliance.archive.database.tables import copy_table, instance_table, pin_table, study_table
    from appliance.archive.tiers import freeing
    from appliance.archive.volumes import store
    from appliance.jobs import queue, recall
    from appliance.jobs.kinds import migrate
    from appliance.lifecycle import upkeep

if TYPE_CHECKING:
    from appliance.archive.files import StoredFile
    from appliance.archive.tiers.freeing import Freed
    from appliance.archive.tiers.tiered_storage import TieredStorage

_STUDY = argument("uid", "its UID in `study list`", metavar="UID", type=str.strip)
_UID = "1.2.840.113619.2.55.3.1"


@command(
    "study migrate",
    _STUDY,
    argument(
        "--to",
        "online or nearline",
        metavar="TIER",
        required=True,
        choices=["online", "nearline"],
        type=lambda text: text.lower().replace("-", ""),
    ),
    WHOSE,
    access=Access.ACT,
    examples=[f"{_UID} --to online"],
    private="patient",
)
def study_migrate(context: CommandContext, uid: str, to: str, patient: str | None = None) -> object:
    """Bring a study online, or copy it to the volumes and free its online copy."""
    with context.storage() as storage:
        with storage.partition.reading() as db:
            owners = identities.of_study(db, uid)
            is_for_all = patient is None and len(owners) > 1  # A change of tier harms nobody, and shows nothing.
            row = None if is_for_all else patients.study_row(db, uid, patient)
            files, versions = (instance_table.files_of(db, uid, current_only=only, row=row) for only in (True, False))
            if to == "online":
                to_move = len(copy_table.not_at_hand(db, (file.number for file in files)))
            else:
                to_move = sum(not copy_table.is_away(db, file.number) for file in files)
        if to == "online":
            _recall(context, storage, files)
        elif context.role is not Role.SERVICE:
            raise ApplianceError("freeing a study needs the service role")
        else:
            freed = freeing.free_study(storage, uid, context.dialog.waiting, context.dialog.progress, only=versions)
            _tidy_volumes(context, storage)
            if freed.obstacle:
                raise ApplianceError(f"{'some of ' * bool(freed.files)}it stays online: {freed.obstacle}")
        with storage.partition.reading() as db:
            if not study_table.has_study(db, uid):
                raise ApplianceError(f"study {uid} was deleted meanwhile")
    result: dict[str, object] = {"study": uid, "tier": to, "instances": len(files)}
    if to_move < len(files):  # The others were there already.
        result["moved"] = to_move
    if is_for_all:
        choices = ", ".join(one.handle for one in owners)
        result["note"] = f"This was for all the patients with this UID; --patient chooses among {choices}."
    return result


def _recall(context: CommandContext, storage: "TieredStorage", files: list["StoredFile"]) -> None:
    failures, done = list[Exception](), 0

    def observe(_: "StoredFile", error: Exception | None) -> None:
        nonlocal done
        failures.extend([error] if error else [])
        context.dialog.progress(done := done + 1, len(files))

    storage.note_use(files)
    migrate.bring_online(storage, files, context.dialog.waiting, observe)
    if offline := recall.request_offline(storage, files):
        cure = recall.cure(storage, set(offline.values()))
        raise ApplianceError(f"{len(offline)} instances are offline; {cure}, and `serve` ends the recall")
    if failures:
        raise ApplianceError(f"{len(failures)} of {len(files)} instances did not come: {failures[0]}")


@command(
    "volume free",
    argument("--all", "every study that is not pinned", action="store_true", dest="everything"),
    examples=["", "--all"],
)
def volume_free(context: CommandContext, everything: bool) -> object:
    """Copy and free the least recently used studies now, down to the low water mark."""

    def is_enough() -> bool:
        return not everything and freeing.is_below(storage.online, storage.settings.low_water_percent)

    if not context.settings.load().volumes:
        raise ApplianceError("there is no volume; add one with `volume add`")
    freed = freeing.Freed()
    for storage in context.storages():
        freeing.free_until(storage, is_enough, 0, context.dialog.waiting, freed)
        _tidy_volumes(context, storage)
    with context.storage() as storage:
        result = _describe(freed) | {"gate": "closed" if storage.online.gate() else "open"}
        if freed.obstacle and not is_enough():
            raise FindingsError(f"not everything could be freed: {freed.obstacle}", result)
        if not freed.files:
            reason = "the data disk is below the low water mark" if is_enough() else "no unpinned study is online"
            result["note"] = f"Nothing was freed: {reason}."
    return result


def _describe(freed: "Freed") -> dict[str, object]:
    return {key: value for key, value in asdict(freed).items() if key in ("studies", "files")} | {
        "freed_mb": freed.bytes >> 20
    }


def _tidy_volumes(context: CommandContext, storage: "TieredStorage") -> None:
    """Tidy each volume that is present, ignoring volume errors.

    `serve` does so too, and reports what fails, but may not be running.
    """
    for volume in storage.volumes().values():
        with suppress(store.VolumeError):
            if not volume.absence():
                upkeep.tidy(storage.online, volume, context.dialog.waiting)


@command("study pin", _STUDY, WHOSE, access=Access.ACT, examples=[_UID], private="patient")
def study_pin(context: CommandContext, uid: str, patient: str | None = None) -> str:
    """Keep a study online, and safe from the retention rules."""
    with context.storage() as storage, storage.partition.changing() as db:
        row = patients.study_row(db, uid, patient)
        holders = pin_table.holders(db, uid) if uid in context.settings.load().pins else set()
        pin_table.set_holders(db, uid, holders | {row})
        context.settings.pin(uid)
        said = "It was pinned already" if row in holders else "It is pinned"
        if copy_table.not_at_hand(
            db, (file.number for file in instance_table.files_of(db, uid, current_only=True, row=row))
        ):
            said += f", and job {recall.ask(db, queue.Kind.RECALL, uid)} brings it online"
        is_shared = len(study_table.rows_of(db, uid)) > 1
    return f"{said}.{' The pin also keeps what other patients have under this UID.' * is_shared}"


@command("study unpin", _STUDY, WHOSE, examples=[_UID], private="patient")
def study_unpin(context: CommandContext, uid: str, patient: str | None = None) -> str:
    """Leave a pinned study to the policy again."""
    with context.storage() as storage, storage.partition.changing() as db:
        others = set[int]()
        if uid in context.settings.load().pins and study_table.has_study(db, uid):  # A pin can outlive its study.
            row, holders = patients.study_row(db, uid, patient), pin_table.holders(db, uid)
            if row not in holders:
                raise ApplianceError(f"study {uid} is pinned for another patient, and not for this one")
            others = holders - {row}
        pin_table.set_holders(db, uid, others)
        if others:
            return "This patient's pin is removed. Another patient's pin still keeps everything under this UID."
        context.settings.unpin(uid)
    return "It is no longer pinned."


@command("study pins", access=Access.READ)
def study_pins(context: CommandContext) -> object:
    """List the pinned studies."""
    return [{"uid": uid} for uid in sorted(context.settings.load().pins)]

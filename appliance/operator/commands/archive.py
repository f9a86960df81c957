"""Check, repair and recover what is stored."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.volumes import VOLUME, named, present, what_stays
from appliance.operator.context import CommandContext
from appliance.operator.effects import restoring
from appliance.operator.table import CONFIRM, Access, FindingsError, argument, command, limit_option
from appliance.settings import takeover
from appliance.settings.partitions import DEFAULT
from appliance.settings.tables import Tables

with deferred_imports():
    from appliance.archive.corrections import journal_copies
    from appliance.archive.database.tables import damage_table
    from appliance.archive.partitions import maintenance
    from appliance.archive.volumes import store
    from appliance.lifecycle import adoption, backups, leftovers, scrub, upkeep

if TYPE_CHECKING:
    from appliance.archive.partitions.maintenance import Report
    from appliance.archive.tiers.tiered_storage import TieredStorage
    from appliance.archive.volumes.volume import Volume

_LISTED = 100


@command(
    "verify",
    argument("--online", "leave out the volumes", action="store_true"),
    access=Access.READ,
    examples=["", "--online"],
)
def verify(context: CommandContext, online: bool) -> dict[str, object]:
    """Check every file against its checksum and the index, also on the volumes that are there."""
    reports, copies = [], 0
    for storage in context.storages():
        reports.append(maintenance.verify(storage.partition, context.dialog.progress))
        scrub.note_online_problems(storage, reports[-1].problems, context.dialog.waiting)
        if not online:
            on_volumes = scrub.verify_volumes(storage, context.dialog.waiting, context.dialog.progress)
            reports[-1].problems += on_volumes.problems
            copies += on_volumes.files
    more, cure = {}, "send damaged instances again or restore their files"
    if context.settings.load().volumes:
        more, cure = (
            {} if online else {"copies": copies, "absent": _absent(context)},
            "`scrub` repairs from good copies",
        )
        cure += ", and `volume scan` or `volume clean` deals with a volume's unknown files" * (not online)
    return _conclude(reports, f"{cure}; `reindex` mends the index", more)


@command("scrub", access=Access.ACT)
def scrub_now(context: CommandContext) -> object:
    """Read every copy now, at full speed, and repair what is damaged from a good copy."""
    read, found, count, left = 0, 0, 0, []
    for storage in context.storages():
        some_read, some_found = scrub.in_one_go(storage, context.dialog.waiting, context.dialog.progress)
        with storage.partition.reading() as db:
            left += [
                asdict(one) | context.partition_column(storage.settings) for one in damage_table.listed(db, _LISTED)
            ]
            read, found, count = read + some_read, found + some_found, count + sum(damage_table.count(db))
    result = {"copies": read, "found_damaged": found, "absent": _absent(context), "not_repaired": left}
    if left:
        raise FindingsError(
            f"{count} could not be repaired; attach a volume with a good copy, or send them again", result
        )
    return result


@command("damage", limit_option(_LISTED), access=Access.READ, examples=["--limit 20"])
def damage(context: CommandContext, limit: int) -> object:
    """List the damaged copies that are not repaired yet; those with no good copy first."""
    found = []
    for storage in context.storages():
        with storage.partition.reading() as db:
            found += [
                asdict(one) | context.partition_column(storage.settings) for one in damage_table.listed(db, limit)
            ]
    return sorted(found, key=lambda one: one["has_good_copy"])[:limit]


@command("reindex")
def reindex(context: CommandContext) -> dict[str, object]:
    """Build the index again from the files, and from the volumes that are there."""
    reports, from_volumes = [], 0
    for storage in context.storages():
        journal_copies.check_journal(storage, context.dialog.waiting)
        reports.append(report := maintenance.reindex(storage.partition, context.dialog.progress))
        adopted = adoption.adopt(storage, _there(storage), context.dialog.waiting)
        report.files, from_volumes = report.files + adopted.files, from_volumes + adopted.files
        report.problems = adoption.still_lost(storage.partition, report.problems) + adopted.problems
    more = {"from_volumes": from_volumes, "absent": _absent(context)} if context.settings.load().volumes else {}
    cure = "the index was rebuilt; send those instances again, or restore their files and repeat this"
    return _conclude(reports, cure, more)


@command(
    "volume scan",
    VOLUME,
    argument("--all", "also earlier arrivals of instances that were erased here", action="store_true", dest="take_all"),
    examples=["SHELF-001"],
)
def volume_scan(context: CommandContext, name: str, take_all: bool = False) -> dict[str, object]:
    """Index the images on a volume that the index lacks, and remove those that were erased here."""
    tick, reports = context.dialog.waiting, []
    for storage in context.storages():
        volume = present(context, storage, name)
        reports.append(adoption.adopt(storage, [volume], tick, take_all=take_all))
        try:
            upkeep.remove_erased(storage.online, volume, tick, with_dicomdir=False)
        except store.VolumeError as error:
            reports[-1].problems.append(maintenance.Problem(volume.name, "", f"erased files may be left: {error}"))
        with suppress(store.VolumeError):  # A volume that is read-only can still be scanned.
            leftovers.remove_dead_drafts(storage.online, volume, tick)
            upkeep.remove_erased(storage.online, volume, tick)
    if staying := what_stays(context, name):
        reports[-1].problems.append(maintenance.Problem(volume.name, "", staying))
    return _conclude(reports, "the rest is indexed, and another volume may have good copies")


@command(
    "volume clean",
    VOLUME,
    argument("--unindexed", "also the sound images that `volume scan` would take in", action="store_true"),
    CONFIRM,
    examples=["ARRAY2"],
)
def volume_clean(context: CommandContext, name: str, unindexed: bool, confirm: str) -> str:
    """Erase the files on a volume that the archive does not know, which `verify` reports."""
    tick, going, spared = context.dialog.waiting, {}, 0
    for storage in context.storages():
        found = list(leftovers.find(storage.online, present(context, storage, name), tick))
        found = [one for one in found if one.kind is not leftovers.Kind.ARCHIVED]  # Nobody can tell what those are.
        going[storage.name] = [one for one in found if unindexed or one.kind is not leftovers.Kind.UNINDEXED]
        spared += len(found) - len(going[storage.name])
    shown = [
        {"file": one.path, "sop_instance_uid": one.sop_instance_uid, "kind": one.kind.name.lower()}
        for found in going.values()
        for one in found
    ]
    if shown:
        consequence = f"this erases {len(shown)} files for good; they may be another archive's, or an image's only copy"
        objects = [named(context, name).id, *shown]
        confirmation.require(confirm, f"erase {len(shown)} files", consequence, objects=objects, shown=shown)
    count = 0
    for storage in context.storages():
        count += leftovers.remove(
            storage.online, volume := present(context, storage, name), going.get(storage.name, []), tick
        )
        upkeep.remove_erased(storage.online, volume, tick)
    left = f" {spared} sound images that the index lacks were left; see `volume scan`, or add --unindexed."
    said = f"{count} unknown files are erased.{left * bool(spared)}"
    return f"{said} But {staying}." if (staying := what_stays(context, name)) else said


@command(
    "volume restore",
    VOLUME,
    argument("--backup", "another than the likeliest; a wrong name lists them", metavar="NAME"),
    argument("--replace-settings", "also put the backup's settings over newer ones", action="store_true"),
    CONFIRM,
    examples=["ARRAY2"],
)
def volume_restore(
    context: CommandContext, name: str, backup: str | None, confirm: str, replace_settings: bool = False
) -> dict[str, object]:
    """Take over from a lost appliance: its settings and records from a volume, and the index from all of them."""
    tick, all_partitions = context.dialog.waiting, replace(context, partition=DEFAULT)
    with all_partitions.storage() as storage:
        volume = present(context, storage, name)
        if not (found := backups.names(storage.online, volume, tick)):
            raise ApplianceError(f"volume {volume.name} has no backup; `volume scan` indexes its images")
        if (backup := backup or backups.likeliest(storage.online, found)) not in found:
            raise ApplianceError(f"volume {volume.name} has no such backup; it has {', '.join(found[-20:])}")
        with backups.opened(storage.online, volume, backup, tick) as saved:
            is_ours = backups.is_ours(storage.online, backup)
            notes = _restore_settings(all_partitions, backup, saved.tables, confirm, is_ours, replace_settings)
    reports = []
    for storage in all_partitions.storages():
        volume = present(context, storage, name)
        own = backups.nearest(backups.names(storage.online, volume, tick), backup)
        if own and backups.is_from_this_index(storage.online, own):
            own = None
            notes.append(f"{storage.settings.ae_title}: its jobs and worklist are newer than the backup, and stay")
        with backups.opened(storage.online, volume, own, tick) if own else nullcontext() as its:
            if its:
                its.restore_rows("discards", "worklist", "performed_steps")
            reports.append(adoption.adopt(storage, _there(storage), tick))
            if its:
                its.restore_rows("jobs", "job_items")  # Only now would they find their instances.
    more = {"backup": backup, "absent": _absent(context)} | ({"notes": notes} if notes else {})
    return _conclude(reports, "the rest is restored, and another volume may have good copies", more)


def _restore_settings(
    context: CommandContext, backup: str, saved: Tables, confirm: str, is_ours: bool, replaces: bool
) -> list[str]:
    """Restore a backup's settings after confirmation, and return notes for the result.

    Settings that are newer here are kept, unless `replaces` is set.
    """
    origins, here = takeover.Origins(context.directory), context.settings.tables()
    saved = context.settings.migrated(saved)
    tables: Tables | None
    if replaces or not takeover.is_set_up(here) or origins.is_superseded_by(backup, here):
        tables, consequence = saved, f"this replaces all settings and stations with those of {backup}"
    elif is_ours or origins.has(backup):
        tables, consequence = None, f"this indexes the volumes; the settings here are newer than {backup}, and stay"
    else:
        tables, consequence = takeover.merged(here, saved), f"this adds the settings of {backup} to those made here"
    after = here if tables is None else context.settings.preview_restore(tables).tables
    changes = takeover.differences(here, after)
    if tables is None:
        confirmation.require(confirm, "restore", consequence, objects=[backup])
        notes = []
    else:
        notes = _confirm_restore(context, tables, confirm, consequence, [backup, *changes], changes)
        notes += context.settings.restore(tables)
    kept = [str(one["what"]) for one in takeover.differences(after, context.settings.preview_restore(saved).tables)]
    if tables is not None:
        origins.add(backup, None if kept else context.settings.tables())
    if kept:
        notes.append(
            f"kept what is newer here than the backup: {', '.join(dict.fromkeys(kept))}; "
            "--replace-settings shows the backup's values, and takes them"
        )
    return notes


def _confirm_restore(
    context: CommandContext,
    tables: Tables,
    confirm: str,
    consequence: str,
    objects: list[object],
    shown: list[dict[str, object]],
) -> list[str]:
    """Require one confirmation for the changes to the settings and the studies that retention would then delete."""
    if going := restoring.forecast_restore(context, tables):
        consequence = f"{consequence}, and {going.consequence}"
        shown = shown + [{"what": one.name, "before": "stored", "after": "deleted"} for one in going.expired]
    confirmation.require(confirm, "restore", consequence, objects=[*objects, *going.scope["objects"]], shown=shown)
    return [going.note] if going else []


def _there(storage: "TieredStorage") -> list["Volume"]:
    return [volume for volume in storage.volumes().values() if not volume.absence()]


def _absent(context: CommandContext) -> list[str]:
    with context.storage() as storage:
        return [volume.name for volume in storage.volumes().values() if volume.absence()]


def _conclude(reports: list["Report"], cure: str, more: Mapping[str, object] | None = None) -> dict[str, object]:
    problems = [asdict(problem) for report in reports for problem in report.problems]
    result = {"files": sum(report.files for report in reports), "problems": problems, **(more or {})}
    if count := len(problems):
        raise FindingsError(f"{count} problem{'s' if count > 1 else ''} found; {cure}", result)
    return result

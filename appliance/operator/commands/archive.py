"""Check, repair and recover what is stored."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from appliance import confirmation
from appliance.errors import ApplianceError
from appliance.operator.commands.volumes import VOLUME, named, present
from appliance.operator.effects import restoring
from appliance.operator.site import Site
from appliance.operator.table import CONFIRM, Access, FindingsError, argument, command, limit_option
from appliance.settings import takeover
from appliance.settings.partitions import DEFAULT
from appliance.settings.tables import Tables

if TYPE_CHECKING:
    from appliance.archive.partitions.maintenance import Report
    from appliance.archive.tiers.library import Library
    from appliance.archive.volumes.volume import Volume

_LISTED = 100


@command(
    "verify",
    argument("--online", "leave out the volumes", action="store_true"),
    access=Access.LOOK,
    examples=["", "--online"],
)
def verify(site: Site, online: bool) -> dict[str, object]:
    """Check every file against its checksum and the index, also on the volumes that are there."""
    from appliance.archive.partitions import maintenance
    from appliance.lifecycle import scrub

    reports, copies = [], 0
    for library in site.libraries():
        reports.append(maintenance.verify(library.partition, site.dialog.progress))
        scrub.note_online_problems(library, reports[-1].problems, site.dialog.waiting)
        if not online:
            on_volumes = scrub.verify_volumes(library, site.dialog.waiting, site.dialog.progress)
            reports[-1].problems += on_volumes.problems
            copies += on_volumes.files
    more, cure = {}, "send damaged instances again or restore their files"
    if site.settings.load().volumes:
        more, cure = {} if online else {"copies": copies, "absent": _absent(site)}, "`scrub` repairs from good copies"
        cure += ", and `volume scan` or `volume clean` deals with a volume's unknown files" * (not online)
    return _conclude(reports, f"{cure}; `reindex` mends the index", more)


@command("scrub", access=Access.ACT)
def scrub_now(site: Site) -> object:
    """Read every copy now, at full speed, and repair what is damaged from a good copy."""
    from appliance.lifecycle import scrub

    read, found, count, left = 0, 0, 0, []
    for library in site.libraries():
        some_read, some_found = scrub.in_one_go(library, site.dialog.waiting, site.dialog.progress)
        with library.partition.reading() as db:
            left += [asdict(one) | site.mark_of(library) for one in scrub.damage(db, _LISTED)]
            read, found, count = read + some_read, found + some_found, count + sum(scrub.count_damage(db))
    result = {"copies": read, "found_damaged": found, "absent": _absent(site), "not_repaired": left}
    if left:
        raise FindingsError(
            f"{count} could not be repaired; attach a volume with a good copy, or send them again", result
        )
    return result


@command("damage", limit_option(_LISTED), access=Access.LOOK, examples=["--limit 20"])
def damage(site: Site, limit: int) -> object:
    """List the damaged copies that are not repaired yet; those with no good copy first."""
    from appliance.lifecycle import scrub

    found = []
    for library in site.libraries():
        with library.partition.reading() as db:
            found += [asdict(one) | site.mark_of(library) for one in scrub.damage(db, limit)]
    return sorted(found, key=lambda one: one["has_good_copy"])[:limit]


@command("reindex")
def reindex(site: Site) -> dict[str, object]:
    """Build the index again from the files, and from the volumes that are there."""
    from appliance.archive.corrections import journal_copies
    from appliance.archive.partitions import maintenance
    from appliance.lifecycle import adoption

    reports, from_volumes = [], 0
    for library in site.libraries():
        journal_copies.check_journal(library, site.dialog.waiting)
        reports.append(report := maintenance.reindex(library.partition, site.dialog.progress))
        adopted = adoption.adopt(library, _there(library), site.dialog.waiting)
        report.files, from_volumes = report.files + adopted.files, from_volumes + adopted.files
        report.problems = adoption.still_lost(library, report.problems) + adopted.problems
    more = {"from_volumes": from_volumes, "absent": _absent(site)} if site.settings.load().volumes else {}
    cure = "the index was rebuilt; send those instances again, or restore their files and repeat this"
    return _conclude(reports, cure, more)


@command(
    "volume scan",
    VOLUME,
    argument("--all", "also earlier arrivals of instances that were erased here", action="store_true", dest="take_all"),
    examples=["SHELF-001"],
)
def volume_scan(site: Site, name: str, take_all: bool = False) -> dict[str, object]:
    """Index the images on a volume that the index lacks, and remove those that were erased here."""
    from appliance.archive.partitions.maintenance import Problem
    from appliance.archive.volumes.store import VolumeError
    from appliance.lifecycle import adoption, leftovers, upkeep

    tick, reports = site.dialog.waiting, []
    for library in site.libraries():
        volume = present(site, library, name)
        reports.append(adoption.adopt(library, [volume], tick, take_all=take_all))
        try:
            upkeep.remove_erased(library, volume, tick, with_dicomdir=False)
        except VolumeError as error:
            reports[-1].problems.append(Problem(volume.name, "", f"erased files may be left: {error}"))
        with suppress(VolumeError):  # A volume that is read-only can still be scanned.
            leftovers.remove_dead_drafts(library, volume, tick)
            upkeep.remove_erased(library, volume, tick)
    return _conclude(reports, "the rest is indexed, and another volume may have good copies")


@command(
    "volume clean",
    VOLUME,
    argument("--unindexed", "also the sound images that `volume scan` would take in", action="store_true"),
    CONFIRM,
    examples=["ARRAY2"],
)
def volume_clean(site: Site, name: str, unindexed: bool, confirm: str) -> str:
    """Erase the files on a volume that the archive does not know, which `verify` reports."""
    from appliance.lifecycle import leftovers, upkeep

    tick, going, spared = site.dialog.waiting, {}, 0
    for library in site.libraries():
        found = list(leftovers.find(library, present(site, library, name), tick))
        going[library.name] = [one for one in found if unindexed or one.kind is not leftovers.Kind.UNINDEXED]
        spared += len(found) - len(going[library.name])
    shown = [
        {"file": one.path, "sop_instance_uid": one.sop_instance_uid, "kind": one.kind.name.lower()}
        for found in going.values()
        for one in found
    ]
    if shown:
        consequence = f"this erases {len(shown)} files for good; they may be another archive's, or an image's only copy"
        objects = [named(site, name).id, *shown]
        confirmation.require(confirm, f"erase {len(shown)} files", consequence, objects=objects, shown=shown)
    count = 0
    for library in site.libraries():
        count += leftovers.remove(library, volume := present(site, library, name), going.get(library.name, []), tick)
        upkeep.remove_erased(library, volume, tick)
    left = f" {spared} sound images that the index lacks were left; see `volume scan`, or add --unindexed."
    return f"{count} unknown files are erased.{left * bool(spared)}"


@command(
    "volume restore",
    VOLUME,
    argument("--backup", "another than the likeliest; a wrong name lists them", metavar="NAME"),
    argument("--replace-settings", "also put the backup's settings over newer ones", action="store_true"),
    CONFIRM,
    examples=["ARRAY2"],
)
def volume_restore(
    site: Site, name: str, backup: str | None, confirm: str, replace_settings: bool = False
) -> dict[str, object]:
    """Take over from a lost appliance: its settings and records from a volume, and the index from all of them."""
    from appliance.lifecycle import adoption, backups

    tick, everywhere = site.dialog.waiting, replace(site, partition=DEFAULT)
    with everywhere.library() as library:
        volume = present(site, library, name)
        if not (found := backups.names(library, volume, tick)):
            raise ApplianceError(f"volume {volume.name} has no backup; `volume scan` indexes its images")
        if (backup := backup or backups.likeliest(library, found)) not in found:
            raise ApplianceError(f"volume {volume.name} has no such backup; it has {', '.join(found[-20:])}")
        with backups.opened(library, volume, backup, tick) as saved:
            is_ours = backups.is_ours(library, backup)
            notes = _restore_settings(everywhere, backup, saved.tables, confirm, is_ours, replace_settings)
    reports = []
    for library in everywhere.libraries():
        volume = present(site, library, name)
        own = backups.nearest(backups.names(library, volume, tick), backup)
        if own and backups.is_from_this_index(library, own):
            own = None
            notes.append(f"{library.settings.ae_title}: its jobs and worklist are newer than the backup, and stay")
        with backups.opened(library, volume, own, tick) if own else nullcontext() as its:
            if its:
                its.restore_rows("discards", "worklist", "performed_steps")
            reports.append(adoption.adopt(library, _there(library), tick))
            if its:
                its.restore_rows("jobs", "job_items")  # Only now would they find their instances.
    more = {"backup": backup, "absent": _absent(site)} | ({"notes": notes} if notes else {})
    return _conclude(reports, "the rest is restored, and another volume may have good copies", more)


def _restore_settings(site: Site, backup: str, saved: Tables, confirm: str, is_ours: bool, replaces: bool) -> list[str]:
    """Restore a backup's settings after confirmation, and return notes for the result.

    Settings that are newer here are kept, unless `replaces` is set.
    """
    origins, here = takeover.Origins(site.directory), site.settings.tables()
    saved = site.settings.migrated(saved)
    tables: Tables | None
    if replaces or not takeover.is_set_up(here) or origins.is_superseded_by(backup, here):
        tables, consequence = saved, f"this replaces all settings and stations with those of {backup}"
    elif is_ours or origins.has(backup):
        tables, consequence = None, f"this indexes the volumes; the settings here are newer than {backup}, and stay"
    else:
        tables, consequence = takeover.merged(here, saved), f"this adds the settings of {backup} to those made here"
    after = here if tables is None else site.settings.preview_restore(tables).tables
    changes = takeover.differences(here, after)
    if tables is None:
        confirmation.require(confirm, "restore", consequence, objects=[backup])
        notes = []
    else:
        notes = _confirm_restore(site, tables, confirm, consequence, [backup, *changes], changes)
        notes += site.settings.restore(tables)
    kept = [str(one["what"]) for one in takeover.differences(after, site.settings.preview_restore(saved).tables)]
    if tables is not None:
        origins.add(backup, None if kept else site.settings.tables())
    if kept:
        notes.append(
            f"kept what is newer here than the backup: {', '.join(dict.fromkeys(kept))}; "
            "--replace-settings shows the backup's values, and takes them"
        )
    return notes


def _confirm_restore(
    site: Site, tables: Tables, confirm: str, consequence: str, objects: list[object], shown: list[dict[str, object]]
) -> list[str]:
    """Require one confirmation for the changes to the settings and the studies that retention would then delete."""
    if going := restoring.forecast_restore(site, tables):
        consequence = f"{consequence}, and {going.consequence}"
        shown = shown + [
            {"what": f"study {uid}", "before": "stored", "after": "deleted"} for _, uid, _ in going.studies
        ]
    confirmation.require(confirm, "restore", consequence, objects=[*objects, *going.studies], shown=shown)
    return [going.note] if going else []


def _there(library: "Library") -> list["Volume"]:
    return [volume for volume in library.volumes().values() if not volume.absence()]


def _absent(site: Site) -> list[str]:
    with site.library() as library:
        return [volume.name for volume in library.volumes().values() if volume.absence()]


def _conclude(reports: list["Report"], cure: str, more: Mapping[str, object] | None = None) -> dict[str, object]:
    problems = [asdict(problem) for report in reports for problem in report.problems]
    result = {"files": sum(report.files for report in reports), "problems": problems, **(more or {})}
    if count := len(problems):
        raise FindingsError(f"{count} problem{'s' if count > 1 else ''} found; {cure}", result)
    return result

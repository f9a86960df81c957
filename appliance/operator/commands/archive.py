"""Check, repair and recover what is stored."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING

from appliance.errors import ApplianceError
from appliance.operator.commands.volumes import VOLUME, present
from appliance.operator.site import Site
from appliance.operator.table import CONFIRM, Access, FindingsError, argument, command, limit_option
from appliance.system import confirmation

if TYPE_CHECKING:
    from appliance.archive.maintenance import Report
    from appliance.archive.tiers.library import Library

_LISTED = 100


@command(
    "verify",
    argument("--online", "leave out the volumes", action="store_true"),
    access=Access.LOOK,
    examples=["", "--online"],
)
def verify(site: Site, online: bool) -> dict[str, object]:
    """Check every file against its checksum and the index, also on the volumes that are there."""
    from appliance.archive import maintenance
    from appliance.archive.tiers import scrub

    with site.library() as library:
        report, more = maintenance.verify(library.partition, site.dialog.progress), {}
        if library.volumes() and not online:
            copies = scrub.verify_volumes(library, site.dialog.waiting, site.dialog.progress)
            report.problems += copies.problems
            more = {"copies": copies.files, "absent": _absent(library)}
        cure = (
            "`scrub` repairs from good copies"
            if library.volumes()
            else "send damaged instances again or restore their files"
        )
    return _conclude(report, f"{cure}; `reindex` mends the index", more)


@command("scrub", access=Access.ACT)
def scrub_now(site: Site) -> object:
    """Read every copy now, at full speed, and repair what is damaged from a good copy."""
    from appliance.archive.tiers import scrub

    with site.library() as library:
        read, found = scrub.in_one_go(library, site.dialog.waiting, site.dialog.progress)
        with library.partition.reading() as db:
            left, count = [asdict(one) for one in scrub.damage(db, _LISTED)], sum(scrub.count_damage(db))
        result = {"copies": read, "found_damaged": found, "absent": _absent(library), "not_repaired": left}
    if left:
        raise FindingsError(
            f"{count} could not be repaired; attach a volume with a good copy, or send them again", result
        )
    return result


@command("damage", limit_option(_LISTED), access=Access.LOOK, examples=["--limit 20"])
def damage(site: Site, limit: int) -> object:
    """List the damaged copies that are not repaired yet; those with no good copy first."""
    from appliance.archive.tiers import scrub

    with site.volume() as volume, volume.partition().reading() as db:
        return [asdict(one) for one in scrub.damage(db, limit)]


@command("reindex")
def reindex(site: Site) -> dict[str, object]:
    """Build the index again from the files, and from the volumes that are there."""
    from appliance.archive import maintenance
    from appliance.archive.tiers import adoption

    with site.library() as library:
        report = maintenance.reindex(library.partition, site.dialog.progress)
        there = [volume for volume in library.volumes().values() if not volume.absence()]
        adopted = adoption.adopt(library, there, site.dialog.waiting)
        report.files += adopted.files
        report.problems = adoption.still_lost(library, report.problems) + adopted.problems
        more = {"from_volumes": adopted.files, "absent": _absent(library)} if library.volumes() else {}
    cure = "the index was rebuilt; send those instances again, or restore their files and repeat this"
    return _conclude(report, cure, more)


@command("volume scan", VOLUME, examples=["SHELF-001"])
def volume_scan(site: Site, name: str) -> dict[str, object]:
    """Index the images on a volume that the index lacks."""
    from appliance.archive.tiers import adoption

    with site.library() as library:
        report = adoption.adopt(library, [present(site, library, name)], site.dialog.waiting)
    return _conclude(report, "the rest is indexed, and another volume may have good copies")


@command(
    "volume restore",
    VOLUME,
    argument("--backup", "another than the likeliest; a wrong name lists them", metavar="NAME"),
    CONFIRM,
    examples=["ARRAY2"],
)
def volume_restore(site: Site, name: str, backup: str | None, confirm: str) -> dict[str, object]:
    """Take over from a lost appliance: its settings and records from a volume, and the index from all of them."""
    from appliance.archive.tiers import adoption, records

    with site.library() as library:
        volume, tick = present(site, library, name), site.dialog.waiting
        if not (found := records.names(volume, tick)):
            raise ApplianceError(f"volume {volume.name} has no backup; `volume scan` indexes its images")
        if (backup := backup or records.likeliest(library, found)) not in found:
            raise ApplianceError(f"volume {volume.name} has no such backup; it has {', '.join(found[-20:])}")
        with records.opened(library, volume, backup, tick) as saved:
            confirmation.require(confirm, "restore", f"this replaces all settings and stations with those of {backup}")
            site.settings.restore(saved.tables)
            saved.restore_rows("discards", "worklist", "performed_steps")
            report = adoption.adopt(library, [one for one in library.volumes().values() if not one.absence()], tick)
            saved.restore_rows("jobs", "job_items")  # Only now would they find their instances.
        more = {"backup": backup, "absent": _absent(library)}
    return _conclude(report, "the rest is restored, and another volume may have good copies", more)


@command("conflicts", access=Access.LOOK)
def conflicts(site: Site) -> list[dict[str, object]]:
    """List the studies whose identities contradict each other and are kept apart."""
    from appliance.archive import hierarchy

    with site.volume() as volume, volume.partition().reading() as db:
        return [asdict(conflict) for conflict in hierarchy.conflicts(db)]


def _absent(library: "Library") -> list[str]:
    return [volume.name for volume in library.volumes().values() if volume.absence()]


def _conclude(report: "Report", cure: str, more: Mapping[str, object] | None = None) -> dict[str, object]:
    result = {**asdict(report), **(more or {})}
    if count := len(report.problems):
        raise FindingsError(f"{count} problem{'s' if count > 1 else ''} found; {cure}", result)
    return result

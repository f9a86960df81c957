"""Check and repair what is stored."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from appliance.operator.site import Site
from appliance.operator.table import Access, FindingsError, command

if TYPE_CHECKING:
    from appliance.archive.maintenance import Report


@command("verify", access=Access.LOOK)
def verify(site: Site) -> dict[str, object]:
    """Check every file against its checksum and the index."""
    from appliance.archive import maintenance

    with site.volume() as volume:
        report = maintenance.verify(volume.partition(), site.dialog.progress)
    return _conclude(report, "send damaged instances again or restore their files; `reindex` mends the index")


@command("reindex")
def reindex(site: Site) -> dict[str, object]:
    """Build the index again from the files."""
    from appliance.archive import maintenance

    with site.volume() as volume:
        report = maintenance.reindex(volume.partition(), site.dialog.progress)
    return _conclude(
        report, "the index was rebuilt; send those instances again, or restore their files and repeat this"
    )


@command("conflicts", access=Access.LOOK)
def conflicts(site: Site) -> list[dict[str, object]]:
    """List the studies whose identities contradict each other and are kept apart."""
    from appliance.archive import hierarchy

    with site.volume() as volume, volume.partition().reading() as db:
        return [asdict(conflict) for conflict in hierarchy.conflicts(db)]


def _conclude(report: "Report", cure: str) -> dict[str, object]:
    if count := len(report.problems):
        raise FindingsError(f"{count} problem{'s' if count > 1 else ''} found; {cure}", asdict(report))
    return asdict(report)

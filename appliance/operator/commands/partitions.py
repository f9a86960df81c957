"""Commands that add, list and remove partitions, which are separate archives on one appliance."""

from contextlib import suppress

from appliance import confirmation
from appliance.access.tokens import Tokens
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings import parsing, partitions

with deferred_imports():
    from appliance.archive.database.tables import study_table, totals_table
    from appliance.archive.partitions import online


def _titles(context: CommandContext) -> list[str]:
    return list(context.settings.load().titles.values())[1:]


@command(
    "partition add",
    argument("ae_title", "the title by which it is called", metavar="AE", type=checked(parsing.ae_title)),
    argument("--quota", "the most that it may hold", metavar="MB", type=checked(parsing.whole_number(0, 10**12))),
    argument(
        "--folder", "its folder, if that is not named after its title", metavar="NAME", type=checked(partitions.name)
    ),
    examples=["CARDIO", "RESEARCH --quota 500000"],
)
def partition_add(context: CommandContext, ae_title: str, quota: int | None, folder: str | None) -> object:
    """Add an archive with its own title, index and files. It starts with the default one's settings and stations."""
    if context.settings.load().partition_called(ae_title):
        raise ApplianceError(f"there is a partition {ae_title} already; `partition list` shows them")
    context.settings.add_partition(folder or partitions.name_for(ae_title), ae_title)
    if quota is not None:
        context.for_partition(ae_title).settings.set("quota_mb", quota)
    return _describe(context.for_partition(ae_title))


@command("partition list", access=Access.READ)
def partition_list(context: CommandContext) -> object:
    """List the partitions. Any command is for one of them if it is given --partition AE."""
    return [_describe(context.for_partition(title)) for title in context.settings.load().titles.values()]


@command(
    "partition remove", argument("ae_title", "its title", metavar="AE", suggest=_titles), CONFIRM, examples=["CARDIO"]
)
def partition_remove(context: CommandContext, ae_title: str, confirm: str) -> str:
    """Stop serving a partition, and forget its settings, stations, rules and tokens. Its images stay where they are."""
    if (own := context.for_partition(ae_title)).partition == partitions.DEFAULT:
        raise ApplianceError("the default partition cannot be removed")
    described = _describe(own)
    if described["instances"] != 0:
        consequence = "its images can then be neither found nor retrieved, and are no longer copied or checked"
        confirmation.require(confirm, f"remove {described['ae_title']}", consequence)
    Tokens(context.directory).revoke_all(own.partition)  # Or a new partition with this folder would take them over.
    context.settings.remove_partition(own.partition)
    return f"It is removed. `partition add AE --folder {own.partition}` brings its images back."


def _describe(context: CommandContext) -> dict[str, object]:
    settings = context.settings.load().settings
    holdings: dict[str, object] = dict.fromkeys(("studies", "instances", "stored_mb"))
    with (
        suppress(ApplianceError),
        context.volume() as volume,
        volume.partition().reading() as db,
    ):  # Without a data disk.
        totals = totals_table.get(db)
        holdings = {
            "studies": study_table.count(db),
            "instances": totals.instances,
            "stored_mb": totals.bytes // online.MB,
        }
    return {
        "ae_title": settings.ae_title,
        "folder": context.partition,
        **holdings,
        "quota_mb": settings.quota_mb or None,
    }

"""The rules by which a patient's earlier studies are fetched."""

from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.jobs import destination, destination_titles
from appliance.operator.commands.routes import (
    SUSPENDED,
    added,
    attribute_condition,
    brief_rules,
    listed,
    single_conditions,
)
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings.rules import prefetch
from appliance.settings.rules.prefetch import ARRIVAL, OCCASIONS, PrefetchRule

with deferred_imports():
    from appliance.archive.attributes import keys

_COUNT: dict[str, Any] = {"metavar": "N", "type": checked(prefetch.count), "default": 0}


@command(
    "prefetch add",
    argument("stations", "where the priors are sent", metavar="STATION", nargs="*", suggest=destination_titles),
    argument("--on", "only for a worklist entry, or only for an arrival", metavar="WHAT", choices=OCCASIONS),
    argument(
        "--when",
        "a condition on that entry or study; all must hold",
        metavar="KEYWORD=PATTERN",
        action="append",
        type=checked(attribute_condition),
    ),
    argument("--newest", "only so many of the newest", **_COUNT),
    argument("--oldest", "and so many of the oldest", **_COUNT),
    argument("--months", "only those of the last so many months", **_COUNT),
    argument("--same-modality", "only those with its modality", action="store_true"),
    examples=["MAMMO1 --when Modality=MG --same-modality --newest 2 --oldest 1", "--on worklist --months 24"],
    brief=brief_rules,
    private="when",
)
def prefetch_add(
    context: CommandContext, stations: list[str], on: str | None, when: list[tuple[str, str]] | None, **choice: Any
) -> object:
    """Have a new order or study bring the patient's priors online, also from other archives, and to stations."""
    titles = tuple(dict.fromkeys(destination(context, title).ae_title for title in stations))
    rule = PrefetchRule(0, (on,) if on else OCCASIONS, single_conditions(when), stations=titles, **choice)
    indexed = frozenset().union(*keys.indexed_keys(context.settings.load().settings.extra_query_keys).by_level.values())
    for keyword in dict(rule.when).keys() - indexed if ARRIVAL in rule.on else ():
        raise ApplianceError(f"{keyword} is not read from arriving images; add --on worklist, or see extra_query_keys")
    before = context.settings.load().prefetch
    return added(context.settings.add_prefetch_rule(rule), before)


@command("prefetch list", SUSPENDED, access=Access.READ, brief=brief_rules, examples=["--suspended"])
def prefetch_list(context: CommandContext, suspended: bool = False) -> object:
    """List the prefetch rules. Beside them, the setting prefetch_priors holds."""
    return listed(context, "prefetch_rules", context.settings.load().prefetch, suspended)


@command("prefetch remove", argument("number", "its id in `prefetch list`", metavar="ID", type=int), examples=["2"])
def prefetch_remove(context: CommandContext, number: int) -> str:
    """Remove a prefetch rule."""
    context.settings.remove_prefetch_rule(number)
    return f"Rule {number} is removed."

"""The rules by which arriving instances are sent on."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.jobs import destination, destination_titles
from appliance.operator.context import CommandContext
from appliance.operator.present import Parts
from appliance.operator.table import Access, argument, checked, command
from appliance.settings.rules import patterns, routes, rule_conditions
from appliance.settings.rules.routes import CALLED, CALLING, Route
from appliance.settings.rules.rule_conditions import Subject
from appliance.settings.rules.rule_numbers import Rule

with deferred_imports():
    from appliance.archive.correction_records import applying
    from appliance.archive.indexing import recovery
    from appliance.jobs import triggers
    from appliance.jobs.kinds import send


class AddedRule(dict[str, Any]):
    """The result of adding a rule: the rule's row in its list. The `note` is shown to a person, and is not in JSON."""

    is_new: bool
    note: str


def _condition(text: str, *, with_titles: bool = True) -> tuple[str, str]:
    name, _, pattern = (part.strip() for part in patterns.unquoted(text).partition("="))
    if not pattern:
        raise ValueError("expected KEYWORD=PATTERN, such as Modality=CT")
    keyword = rule_conditions.keyword_of(patterns.unquoted(name), with_titles=with_titles)
    return keyword.replace("ModalitiesInStudy", "Modality"), pattern  # An instance has only its own modality.


def attribute_condition(text: str) -> tuple[str, str]:
    return _condition(text, with_titles=False)


WHEN = argument(
    "--when",
    "a condition on a query key; all must hold",
    metavar="KEYWORD=PATTERN",
    action="append",
    type=checked(attribute_condition),
)


SUSPENDED = argument("--suspended", "list those that wait for a station to have a port", action="store_true")


def single_conditions(when: list[tuple[str, str]] | None) -> tuple[tuple[str, str], ...]:
    """Parse the `--when` conditions, one for each keyword. Raises ApplianceError for one that can never match."""
    for keyword, count in Counter(keyword for keyword, _ in when or ()).items():
        if count > 1:
            raise ApplianceError(f"{keyword} has two conditions; for either of two values, write 'CT\\MR'")
    return tuple(
        rule_conditions.read_one(keyword, pattern, Subject.ARRIVAL if keyword in (CALLING, CALLED) else Subject.QUERY)
        for keyword, pattern in when or ()
    )


def added(rule: Rule, before: Iterable[Rule]) -> AddedRule:
    """The result of adding a rule to those that were there `before`."""
    same = next((one for one in before if one.id == rule.id), None)
    result = AddedRule(id=rule.id, **(same or rule).to_record())
    notes = [f"that rule exists already, as number {rule.id}, so nothing was added"] if same else []
    result.is_new, result.note = not same, "; ".join(notes + rule_conditions.doubts(rule.when))
    return result


def listed(context: CommandContext, table: str, rules: Iterable[Rule], suspended: bool) -> list[dict[str, Any]]:
    """Return the rows of the active routes or prefetch rules, or with `suspended` those of the suspended ones."""
    waiting = [one for one in context.settings.load().suspended if one.table == table]
    if suspended:
        return [{"id": one.rule.id, **one.rule.to_record(), "waits_for": list(one.stations)} for one in waiting]
    for one in waiting:
        context.dialog.show(f"Note: {one.describe()}; --suspended shows it.")
    return [{"id": rule.id, **rule.to_record()} for rule in rules]


def brief_rules(found: Any) -> object:
    rows = [
        row | {"when": [f"{key}={pattern}" for key, pattern in row["when"].items()] or "always"}
        for row in (found if isinstance(found, list) else [found])
    ]
    return Parts([rows, f"Note: {found.note}."]) if isinstance(found, AddedRule) and found.note else rows


@command(
    "route add",
    argument(
        "stations", "one or more stations that have a port", metavar="STATION", nargs="+", suggest=destination_titles
    ),
    argument(
        "--when",
        f"a condition on any attribute, {CALLING} or {CALLED}; all must hold",
        metavar="KEYWORD=PATTERN",
        action="append",
        type=checked(_condition),
    ),
    argument("--hours", "hold what matches until these hours", metavar="FROM-TO", type=checked(routes.hours)),
    examples=["VIEWER --when Modality=CT", f"VNA --when {CALLING}=US* --hours 22:00-06:00"],
    brief=brief_rules,
    private="when",
)
def route_add(
    context: CommandContext, stations: list[str], when: list[tuple[str, str]] | None, hours: str | None
) -> object:
    """Send arriving instances on to stations."""
    conditions, before = single_conditions(when), context.settings.load().routes
    titles = tuple(dict.fromkeys(destination(context, title).ae_title for title in stations))
    return added(context.settings.add_route(Route(0, titles, conditions, hours or "")), before)


@command("route list", SUSPENDED, access=Access.READ, brief=brief_rules, examples=["--suspended"])
def route_list(context: CommandContext, suspended: bool = False) -> object:
    """List the routes. The setting auto_routing switches them all."""
    return listed(context, "routes", context.settings.load().routes, suspended)


@command("route remove", argument("number", "its id in `route list`", metavar="ID", type=int), examples=["2"])
def route_remove(context: CommandContext, number: int) -> str:
    """Remove a route. What it has queued is still sent."""
    context.settings.remove_route(number)
    return f"Route {number} is removed."


@command(
    "route test",
    argument("uid", "a stored study's UID", metavar="UID", type=str.strip),
    access=Access.READ,
    examples=["1.2.840.113619.2.55.3.1"],
    brief=lambda result: result | {"routes": brief_rules(result["routes"])},
)
def route_test(context: CommandContext, uid: str) -> object:
    """Show which routes a study would match, and send nothing."""
    configuration = context.settings.load()
    title, matched, sent = configuration.settings.ae_title, Counter[int](), Counter[str]()
    with context.volume() as volume:
        partition = volume.partition()
        with partition.reading() as db:
            found = send.select(db, partition.keys(), {"StudyInstanceUID": uid or "none"}, context.dialog.waiting)[
                1
            ].get(uid)
        if not found:
            raise ApplianceError(f"there is no study {uid}; `study list` shows them")
        for done, item in enumerate(found):
            context.dialog.progress(done, len(found))
            if entry := recovery.read_entry(partition.files, item.position, configuration)[0]:
                with partition.reading() as db:
                    scanned = applying.corrected(db, entry.scanned, configuration.settings.patient_identity)
                source = entry.meta.source_ae_title
                matching = [one for one in configuration.routes if triggers.matches(one, scanned, source, title)]
                matched.update(route.id for route in matching)
                sent.update(list(triggers.destinations(matching, source)))
    return {
        "auto_routing": configuration.settings.auto_routing,
        "instances": len(found),
        "routes": [_describe(route) | {"matches": matched[route.id]} for route in configuration.routes],
        "would_go_to": dict(sent),
    }


def _describe(route: Route) -> dict[str, Any]:
    return {"id": route.id, **route.to_record()}

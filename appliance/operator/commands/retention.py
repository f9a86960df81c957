"""The rules by which old studies and series are deleted."""

import time
from dataclasses import replace
from typing import Any

from appliance import confirmation
from appliance.audit.audit_log import AuditLog
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.routes import WHEN, added, brief_rules, single_conditions
from appliance.operator.context import CommandContext
from appliance.operator.effects.expiry import confirm_expiry, forecast_of, rows_of
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings.rules import retention
from appliance.settings.rules.retention import RetentionRule, SeriesRule

with deferred_imports():
    from appliance.lifecycle import retention as lifecycle_retention

_PERIOD = argument("keep", "such as 90d, 18m or 10y, or forever", metavar="PERIOD", type=checked(retention.period))


@command(
    "retention add",
    _PERIOD,
    WHEN,
    CONFIRM,
    examples=["10y", "30y --when Modality=MG"],
    brief=brief_rules,
    private="when",
)
def retention_add(context: CommandContext, keep: str, when: list[tuple[str, str]] | None, confirm: str = "") -> object:
    """Say how long studies are kept. Nothing is deleted unasked until the setting `retention` is on."""
    rule = RetentionRule(0, keep, single_conditions(when))
    _require_testable(context, rule)
    present = context.settings.load()
    going = confirm_expiry(context, confirm, replace(present, retention=(*present.retention, rule)))
    result = added(context.settings.add_retention_rule(rule), present.retention)
    result.note = "; ".join(filter(None, (result.note, going)))
    return result


@command("retention list", access=Access.READ, brief=brief_rules)
def retention_list(context: CommandContext) -> object:
    """List the retention rules. Of those that match a study, the longest holds."""
    configuration = context.settings.load()
    if configuration.series_retention:
        context.dialog.show("Note: there are also rules for single series; `retention series list` shows them.")
    return [_describe(rule) for rule in configuration.retention]


@command(
    "retention remove",
    argument("number", "its id in `retention list`", metavar="ID", type=int),
    CONFIRM,
    examples=["2"],
)
def retention_remove(context: CommandContext, number: int, confirm: str = "") -> str:
    """Remove a retention rule. A shorter one may then hold for its studies."""
    present = context.settings.load()
    rest = tuple(rule for rule in present.retention if rule.id != number)
    going = confirm_expiry(context, confirm, replace(present, retention=rest)) if rest != present.retention else None
    context.settings.remove_retention_rule(number)
    return f"Rule {number} is removed{f'; {going}' if going else ''}."


@command(
    "retention series add",
    _PERIOD,
    WHEN,
    CONFIRM,
    examples=["90d --when Modality=CT --when SeriesDescription=THIN*"],
    brief=brief_rules,
    private="when",
)
def retention_series_add(
    context: CommandContext, keep: str, when: list[tuple[str, str]] | None, confirm: str = ""
) -> object:
    """Say how long the series that match are kept. They then go, although the rest of their study stays."""
    rule = SeriesRule(0, keep, single_conditions(when))
    _require_testable(context, rule)
    present = context.settings.load()
    going = confirm_expiry(context, confirm, replace(present, series_retention=(*present.series_retention, rule)))
    result = added(context.settings.add_series_rule(rule), present.series_retention)
    result.note = "; ".join(filter(None, (result.note, going)))
    return result


@command("retention series list", access=Access.READ, brief=brief_rules)
def retention_series_list(context: CommandContext) -> object:
    """List the retention rules for single series. Of those that match a series, the longest holds."""
    return [_describe(rule) for rule in context.settings.load().series_retention]


@command(
    "retention series remove",
    argument("number", "its id in `retention series list`", metavar="ID", type=int),
    CONFIRM,
    examples=["2"],
)
def retention_series_remove(context: CommandContext, number: int, confirm: str = "") -> str:
    """Remove a retention rule for series. A shorter one, or their study's, may then hold for them."""
    present = context.settings.load()
    rest = replace(present, series_retention=tuple(rule for rule in present.series_retention if rule.id != number))
    going = confirm_expiry(context, confirm, rest) if rest != present else None
    context.settings.remove_series_rule(number)
    return f"Series rule {number} is removed{f'; {going}' if going else ''}."


@command(
    "retention run",
    argument("--dry-run", "list what would be deleted, and delete nothing", action="store_true"),
    CONFIRM,
    examples=["--dry-run"],
)
def retention_run(context: CommandContext, dry_run: bool, confirm: str) -> object:
    """Delete the studies and series that have expired, from every tier, now."""
    if not context.settings.load().retention_rules:
        raise ApplianceError("there is no rule, so every study is kept; see `retention add`")
    with context.storage() as storage:
        expired = lifecycle_retention.expired(storage, time.time(), context.dialog.waiting)
        if dry_run:
            return rows_of(expired)
        if expired:
            going, amount = forecast_of(storage.online, expired), lifecycle_retention.amount(expired)
            confirmation.require(confirm, going.phrase, f"this deletes {amount} for good", **going.scope)
        deleted = []
        for one in lifecycle_retention.delete_each(storage.online, expired, context.dialog.waiting, context.actor):
            AuditLog(context.directory).record(context.actor, one.log_line)
            deleted.append(one)
            context.dialog.progress(len(deleted), len(expired))
        said = f"{lifecycle_retention.amount(deleted)} are deleted."
        if deleted and storage.volumes():
            said += " `serve` removes their copies from each volume when it is there."
        if kept := len(expired) - len(deleted):
            said += f" {kept} were left, since they changed or were pinned meanwhile."
    return said


def _require_testable(context: CommandContext, rule: RetentionRule) -> None:
    with context.storage() as storage, storage.reading() as db:
        lifecycle_retention.query_of(storage.partition, db, rule)


def _describe(rule: RetentionRule) -> dict[str, Any]:
    return {"id": rule.id, **rule.to_record()}

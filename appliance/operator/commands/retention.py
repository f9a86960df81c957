"""The rules by which old studies are deleted."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.audit.audit_log import AuditLog
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.routes import WHEN, added, brief_rules, single_conditions
from appliance.operator.context import CommandContext
from appliance.operator.effects.expiry import confirm_expiry
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings.rules import retention
from appliance.settings.rules.retention import RetentionRule

with deferred_imports():
    from appliance.archive.database import identities
    from appliance.encoding.dataset import attributes
    from appliance.lifecycle import retention as lifecycle_retention

if TYPE_CHECKING:
    from appliance.archive.tiers.tiered_storage import TieredStorage
    from appliance.lifecycle.retention import Expired


@command(
    "retention add",
    argument("keep", "such as 90d, 18m or 10y, or forever", metavar="PERIOD", type=checked(retention.period)),
    WHEN,
    CONFIRM,
    examples=["10y", "30y --when Modality=MG"],
    brief=brief_rules,
    private="when",
)
def retention_add(context: CommandContext, keep: str, when: list[tuple[str, str]] | None, confirm: str = "") -> object:
    """Say how long studies are kept. Nothing is deleted unasked until the setting `retention` is on."""
    rule = RetentionRule(0, keep, single_conditions(when))
    with context.storage() as storage, storage.reading() as db:
        lifecycle_retention.query_of(storage.partition, db, rule)
    present = context.settings.load()
    going = confirm_expiry(context, confirm, replace(present, retention=(*present.retention, rule)))
    result = added(context.settings.add_retention_rule(rule), present.retention)
    result.note = "; ".join(filter(None, (result.note, going)))
    return result


@command("retention list", access=Access.READ, brief=brief_rules)
def retention_list(context: CommandContext) -> object:
    """List the retention rules. Of those that match a study, the longest holds."""
    return [_describe(rule) for rule in context.settings.load().retention]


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
    "retention run",
    argument("--dry-run", "list what would be deleted, and delete nothing", action="store_true"),
    CONFIRM,
    examples=["--dry-run"],
)
def retention_run(context: CommandContext, dry_run: bool, confirm: str) -> object:
    """Delete the studies that have expired, from every tier, now."""
    if not context.settings.load().retention:
        raise ApplianceError("there is no rule, so every study is kept; see `retention add`")
    with context.storage() as storage:
        expired = lifecycle_retention.expired(storage, time.time(), context.dialog.waiting)
        if dry_run:
            return [_row(one) for one in expired]
        if expired:
            consequence = f"this deletes {len(expired)} studies for good"
            confirmation.require(confirm, f"delete {len(expired)} studies", consequence, **_scope(storage, expired))
        count = 0
        for deletion in lifecycle_retention.delete(storage.online, expired, context.dialog.waiting, context.actor):
            AuditLog(context.directory).record(context.actor, deletion)
            context.dialog.progress(count := count + 1, len(expired))
        said = f"{count} studies are deleted."
        if count and storage.volumes():
            said += " `serve` removes their copies from each volume when it is there."
        if kept := len(expired) - count:
            said += f" {kept} were left, since they changed or were pinned meanwhile."
    return said


def _scope(storage: "TieredStorage", expired: Sequence["Expired"]) -> dict[str, Any]:
    """Return the arguments that show these studies in a confirmation, and bind it to them."""
    with storage.partition.reading() as db:
        shown = [
            {
                "patient_name": attributes.text_of(who.attributes, "PatientName"),
                "patient_id": attributes.text_of(who.attributes, "PatientID"),
            }
            | _row(one)
            for one in expired
            for who in identities.of_study(db, one.study)
        ]
    return {"objects": [(storage.name, one.study, one.files) for one in expired], "shown": shown}


def _row(study: "Expired") -> dict[str, object]:
    return {"uid": study.study, "last_day": study.last_day, "rule": study.rule, "files": len(study.files)}


def _describe(rule: RetentionRule) -> dict[str, Any]:
    return {"id": rule.id, **rule.to_record()}

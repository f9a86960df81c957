"""The rules by which old studies are deleted."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.audit.audit_log import AuditLog
from appliance.errors import ApplianceError
from appliance.operator.commands.routes import WHEN, added, brief_rules, single_conditions
from appliance.operator.effects.expiry import confirm_expiry
from appliance.operator.site import Site
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings.rules import retention
from appliance.settings.rules.retention import RetentionRule

if TYPE_CHECKING:
    from appliance.archive.tiers.library import Library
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
def retention_add(site: Site, keep: str, when: list[tuple[str, str]] | None, confirm: str = "") -> object:
    """Say how long studies are kept. Nothing is deleted unasked until the setting `retention` is on."""
    from appliance.lifecycle.retention import query_of

    rule = RetentionRule(0, keep, single_conditions(when))
    with site.library() as library, library.reading() as db:
        query_of(library, db, rule)
    present = site.settings.load()
    going = confirm_expiry(site, confirm, replace(present, retention=(*present.retention, rule)))
    result = added(site.settings.add_retention_rule(rule), present.retention)
    result.note = "; ".join(filter(None, (result.note, going)))
    return result


@command("retention list", access=Access.LOOK, brief=brief_rules)
def retention_list(site: Site) -> object:
    """List the retention rules. Of those that match a study, the longest holds."""
    return [_describe(rule) for rule in site.settings.load().retention]


@command(
    "retention remove",
    argument("number", "its id in `retention list`", metavar="ID", type=int),
    CONFIRM,
    examples=["2"],
)
def retention_remove(site: Site, number: int, confirm: str = "") -> str:
    """Remove a retention rule. A shorter one may then hold for its studies."""
    present = site.settings.load()
    rest = tuple(rule for rule in present.retention if rule.id != number)
    going = confirm_expiry(site, confirm, replace(present, retention=rest)) if rest != present.retention else None
    site.settings.remove_retention_rule(number)
    return f"Rule {number} is removed{f'; {going}' if going else ''}."


@command(
    "retention run",
    argument("--dry-run", "list what would be deleted, and delete nothing", action="store_true"),
    CONFIRM,
    examples=["--dry-run"],
)
def retention_run(site: Site, dry_run: bool, confirm: str) -> object:
    """Delete the studies that have expired, from every tier, now."""
    from appliance.lifecycle import retention

    if not site.settings.load().retention:
        raise ApplianceError("there is no rule, so every study is kept; see `retention add`")
    with site.library() as library:
        expired = retention.expired(library, time.time(), site.dialog.waiting)
        if dry_run:
            return [_row(one) for one in expired]
        if expired:
            consequence = f"this deletes {len(expired)} studies for good"
            confirmation.require(confirm, f"delete {len(expired)} studies", consequence, **_scope(library, expired))
        count = 0
        for deletion in retention.delete(library, expired, site.dialog.waiting, site.actor):
            AuditLog(site.directory).record(site.actor, deletion)
            site.dialog.progress(count := count + 1, len(expired))
        said = f"{count} studies are deleted."
        if count and library.volumes():
            said += " `serve` removes their copies from each volume when it is there."
        if kept := len(expired) - count:
            said += f" {kept} were left, since they changed or were pinned meanwhile."
    return said


def _scope(library: "Library", expired: Sequence["Expired"]) -> dict[str, Any]:
    """Return the arguments that show these studies in a confirmation, and bind it to them."""
    from appliance.archive.database import identities
    from appliance.encoding.dataset.attributes import text_of

    with library.partition.reading() as db:
        shown = [
            {"patient_name": text_of(who.attributes, "PatientName"), "patient_id": text_of(who.attributes, "PatientID")}
            | _row(one)
            for one in expired
            for who in identities.of_study(db, one.study)
        ]
    return {"objects": [(library.name, one.study, one.files) for one in expired], "shown": shown}


def _row(study: "Expired") -> dict[str, object]:
    return {"uid": study.study, "last_day": study.last_day, "rule": study.rule, "files": len(study.files)}


def _describe(rule: RetentionRule) -> dict[str, Any]:
    return {"id": rule.id, **rule.to_record()}

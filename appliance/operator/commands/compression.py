"""The rules by which stored instances are compressed."""

from collections import Counter
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.routes import WHEN, added, brief_rules, single_conditions
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings.rules import compression
from appliance.settings.rules.compression import DEFAULT_QUALITY, DEFAULT_RATIO, CompressionRule, Method

with deferred_imports():
    from appliance.archive.attributes import keys
    from appliance.archive.database.tables import compression_table, instance_table, study_table
    from appliance.archive.partitions import online
    from appliance.encoding.dataset import syntaxes
    from appliance.lifecycle import compression as lifecycle_compression
    from appliance.lifecycle import originals

_DISCARD_EVERY_FILES = 500  # Or the disk would have to hold the whole archive twice.


@command(
    "compression add",
    argument(
        "method", ", ".join(Method), metavar="METHOD", type=checked(compression.method), suggest=lambda _: list(Method)
    ),
    WHEN,
    argument("--after", "only so long after arrival, such as 30d", metavar="PERIOD", type=checked(compression.period)),
    argument(
        "--quality",
        f"for {Method.JPEG_LOSSY}, 50 to 100 (default: {DEFAULT_QUALITY})",
        metavar="N",
        type=checked(compression.quality),
    ),
    argument(
        "--ratio",
        f"for {Method.JPEG_2000_LOSSY}, 2 to 100 (default: {DEFAULT_RATIO})",
        metavar="N",
        type=checked(compression.ratio),
    ),
    examples=["jpeg-ls", "jpeg-2000 --when Modality=CT --after 30d", "jpeg-lossy --quality 85 --when Modality=US"],
    brief=brief_rules,
    private="when",
)
def compression_add(
    context: CommandContext,
    method: Method,
    when: list[tuple[str, str]] | None,
    after: str | None,
    quality: int | None,
    ratio: int | None,
) -> object:
    """Compress images in the background, those that are stored already too."""
    for option, value, owner in (("--quality", quality, Method.JPEG_LOSSY), ("--ratio", ratio, Method.JPEG_2000_LOSSY)):
        if value and method is not owner:
            raise ApplianceError(f"{option} is for {owner}; leave it out")
    asked = CompressionRule(0, method, single_conditions(when), after, quality, ratio)
    rule = CompressionRule.from_record(0, asked.to_record())  # With its default quality or ratio.
    kept = keys.indexed_keys(context.settings.load().settings.extra_query_keys).by_level.values()
    for keyword, _ in rule.when:
        if not any(keyword in keywords for keywords in kept):
            raise ApplianceError(f"{keyword} is not in the index; add it to extra_query_keys, and run `reindex`")
    before = context.settings.load().compression
    return added(context.settings.add_compression_rule(rule), before)


@command("compression list", access=Access.READ, brief=brief_rules)
def compression_list(context: CommandContext) -> object:
    """List the compression rules. An image gets the first lossless and the first lossy one that works for it."""
    return [_describe(rule) for rule in context.settings.load().compression]


@command(
    "compression remove", argument("number", "its id in `compression list`", metavar="ID", type=int), examples=["2"]
)
def compression_remove(context: CommandContext, number: int) -> str:
    """Remove a compression rule. What it has compressed stays so."""
    context.settings.remove_compression_rule(number)
    return f"Rule {number} is removed."


@command("compression status", access=Access.READ)
def compression_status(context: CommandContext) -> object:
    """Show how the instances are encoded, what waits to be compressed, and what was left alone and why."""
    with context.storage() as storage:
        with storage.partition.reading() as db:
            stored = instance_table.totals_by_syntax(db)
            reasons = compression_table.left_alone(db)
        return {
            "rules": len(context.settings.load().compression),
            "waiting": sum(1 for _ in lifecycle_compression.due(storage.online, context.dialog.waiting)),
            "originals_to_discard": len(originals.waiting(storage.online, context.dialog.waiting)),
            "stored": [
                {"syntax": syntaxes.name_of(uid), "instances": n, "mb": round(size / online.MB, 1)}
                for uid, n, size in stored
            ],
            "left_alone": [{"method": method, "reason": reason, "instances": n} for method, reason, n in reasons],
        }


@command(
    "compression run",
    argument("uid", "a study's UID (default: every study)", metavar="UID", nargs="?", type=str.strip),
    examples=["", "1.2.840.113619.2.55.3.1"],
)
def compression_run(context: CommandContext, uid: str | None) -> object:
    """Apply the compression rules now, and discard the originals that can go."""
    tick, results, discarded = context.dialog.waiting, Counter(dict.fromkeys(lifecycle_compression.Result, 0)), 0
    with context.storage() as storage:
        with storage.partition.reading() as db:
            if uid is not None and not study_table.has_study(db, uid):
                raise ApplianceError(f"there is no study {uid}; `study list` shows them")
        if not context.settings.load().compression and not originals.waiting(storage.online, tick):
            raise ApplianceError("there is no rule, so nothing is compressed; see `compression add`")
        total, since = sum(1 for _ in lifecycle_compression.due(storage.online, tick, study=uid)), 0
        for done, one in enumerate(lifecycle_compression.due(storage.online, tick, study=uid), 1):
            results.update(lifecycle_compression.apply(storage, one, tick))
            context.dialog.progress(done, max(done, total))
            if done % _DISCARD_EVERY_FILES == 0:
                discarded += originals.discard(storage, tick, study=uid, since=since)
                since = one.file.number + 1
        discarded += originals.discard(storage, tick, study=uid)
    return {result.value: count for result, count in results.items()} | {"originals_discarded": discarded}


def _describe(rule: CompressionRule) -> dict[str, Any]:
    return {"id": rule.id, **rule.to_record()}

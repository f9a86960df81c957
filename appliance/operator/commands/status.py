"""The `status` command, which sums up the archive's state on one screen, and `listening`."""

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from appliance import __version__
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.jobs import queue
from appliance.jobs.queue import JobState
from appliance.operator.commands.health import active_alarms, serve_state
from appliance.operator.context import CommandContext, ask_system_briefly
from appliance.operator.present import Headlines, size_text
from appliance.operator.table import Access, command
from appliance.system import updates
from appliance.system.archive_disk import space
from appliance.system.network import report

with deferred_imports():
    from appliance.archive.database import identities
    from appliance.archive.database.tables import copy_table, study_table, totals_table
    from appliance.archive.partitions import online

# With the other lines, these keep it within 23.
_MAX_ALARMS, _MAX_LINKS, _MAX_ATM = 6, 4, 3


def _brief(status: dict[str, Any]) -> object:
    rows = {
        "Alarms": _at_most(_MAX_ALARMS, list(_alarm_lines(status)), "alarm list"),
        "Archive": [_service_line(status)],
        "Gate": [status["gate"] + (f": {status['gate_reason']}" if status["gate_reason"] else "")],
        "Space": [_space_line(status)],
        "Stored": [_stored_line(status)],
        "Callers": [f"{status['associations']} associations open"],
        "Queue": [f"{jobs['pending']} pending, {jobs['failed']} failed"] if (jobs := status.get("queue")) else [],
        "Network": _at_most(_MAX_LINKS, list(_link_lines(status)), "network show"),
        "ATM": _at_most(_MAX_ATM, list(_atm_lines(status["atm"])), "atm show"),
        "Version": [status["version"]],
    }
    return {name: Headlines(lines) for name, lines in rows.items() if lines}


@command("status", access=Access.READ, brief=_brief)
def status(context: CommandContext) -> dict[str, object]:
    """Show alarms, gate, space, addresses, associations and queue on one screen."""
    settings = context.settings.settings_or_defaults()
    service, holdings = serve_state(context), _holdings(context)  # Before the alarms, since it may meet damage.
    links, outlook = ask_system_briefly("links"), space.outlook(context.directory, settings.min_free_mb)
    is_monitored = links is not None or bool(service.get("monitored"))
    if links is None:
        links = _host_links()
    atm = ask_system_briefly("atm")
    return {
        "version": updates.running_version() if updates.is_appliance() else __version__,
        "ae_title": settings.ae_title,
        "alarms": active_alarms(context, service),
        "monitored": is_monitored,
        "serving": bool(service),
        "listening": service.get("listening", []),
        "associations": len(service.get("associations", [])),
        "data": str(context.directory.path),
        **(asdict(outlook) if outlook else {}),
        **holdings,
        "links": links,
        "atm": atm if atm and atm["address"] else None,
    }


@command("listening", access=Access.READ)
def listening(context: CommandContext) -> object:
    """List the addresses on which the archive takes calls. There is none while `serve` is down."""
    return context.ask_serve("listening", otherwise=[])


def _host_links() -> list[dict[str, Any]]:
    try:
        return [asdict(link) for link in report.host_links()]
    except (ApplianceError, OSError):  # Some sandboxes have no netlink.
        return []


def _holdings(context: CommandContext) -> dict[str, object]:
    rule = context.settings.settings_or_defaults().patient_identity
    with context.volume() as volume:
        volume.repair_wait_s = online.BRIEF_REPAIR_WAIT_S
        try:
            closed = volume.gate()
        except ApplianceError as error:
            closed = str(error)
        gate = {"gate": "closed" if closed else "open", "gate_reason": closed}
        try:
            with volume.partition().reading() as db:
                totals = totals_table.get(db)
                return gate | {
                    "index": "ok",
                    "stored_mb": round(totals.bytes / online.MB),
                    "studies": study_table.count(db),
                    "instances": totals.instances,
                    "not_online": copy_table.count_away(db),
                    "identity_conflicts": sum(1 for _ in identities.conflicts(db, rule)),
                    "queue": {one: sum(queue.counts(db, one).values()) for one in (JobState.PENDING, JobState.FAILED)},
                }
        except (ApplianceError, sqlite3.Error) as error:
            closed = closed or volume.gate()  # It closes with the damage that was just met.
            return {"gate": "closed" if closed else "open", "gate_reason": closed, "index": str(error)}


def _at_most(count: int, lines: Sequence[str], more: str) -> list[str]:
    if len(lines) <= count:
        return list(lines)
    return [*lines[: count - 1], f"and {len(lines) - count + 1} more: `{more}`"]


def _alarm_lines(status: dict[str, Any]) -> Iterator[str]:
    for alarm in status["alarms"]:
        seen = " (acknowledged)" if alarm["acknowledged_by"] else ""
        stale = " (as last seen)" if alarm.get("stale") else ""
        yield f"{alarm['state'].upper()} {alarm['id']}{seen}{stale}: {alarm['detail']}"
    if not status["monitored"]:
        yield "nothing is checking in the background; `health` shows every check"
    else:
        yield "`alarm list` says what to do" if status["alarms"] else "none"


def _service_line(status: dict[str, Any]) -> str:
    if not status["serving"]:
        return f"{status['ae_title']} is NOT SERVING"
    return f"{status['ae_title']}, listening on {', '.join(status['listening'])}"


def _space_line(status: dict[str, Any]) -> str:
    if "free_mb" not in status:
        return "no data disk"
    days = status["days_until_full"]
    outlook = "no growth measured yet" if days is None else f"full in {days} days"
    return f"{size_text(status['free_mb'])} free of {size_text(status['total_mb'])}; {outlook}"


def _stored_line(status: dict[str, Any]) -> str:
    if status["index"] != "ok":
        return str(status["index"])
    conflicts = f"; {status['identity_conflicts']} identity `conflicts`" if status["identity_conflicts"] else ""
    away = f" ({status['not_online']} on volumes only)" if status["not_online"] else ""
    size = size_text(status["stored_mb"])
    return f"{status['studies']} studies, {status['instances']} instances{away}, {size}{conflicts}"


def _link_lines(status: dict[str, Any]) -> Iterator[str]:
    for link in sorted(status["links"], key=lambda link: not link["addresses"]):
        addresses = sorted(link["addresses"], key=lambda address: ":" in address)
        yield " ".join(filter(None, [link["link"], link["state"], link["speed"], *addresses]))


def _atm_lines(atm: dict[str, Any] | None) -> Iterator[str]:
    if not atm:
        return
    for one in atm["adapters"]:
        signal = "signal" if one["carrier"] else "NO SIGNAL"
        counters = f"{one['sent']} frames out, {one['received']} in, {one['errors']} errors"
        yield f"adapter {one['number']}: {signal}, {counters}"
    for one in sorted(atm["circuits"], key=lambda one: one["open"]):
        yield f"PVC {one['circuit']} to {one['peer']}: {'open' if one['open'] else 'CLOSED'}"
    if atm["switched"] != "off":
        yield f"SVCs: {len(atm['svcs'])} open" if atm["switched"] == "on" else "SVCs: NOT WORKING"

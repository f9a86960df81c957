"""Health checks and alarms."""

from contextlib import suppress
from typing import Any

from appliance.daemon import control
from appliance.daemon.control import NotRunningError
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.present import Text, short_time
from appliance.operator.table import Access, argument, command, limit_option
from appliance.system.health.alarms import MAX_HISTORY, BoardFile
from appliance.system.health.check import State

with deferred_imports():
    from appliance.daemon import watch
    from appliance.system.health.checks import index

_QUICK_S = 30


def ask_monitor(context: CommandContext, request: str, **arguments: object) -> Any:
    """Send a request to the health monitor in `system`, and return its answer.

    Without `system`, as on a host, this process runs a monitor for a moment, beside that of `serve`.
    """
    with suppress(NotRunningError):
        return context.ask_system(request, **arguments)
    with watch.for_one_command(context.directory) as monitor:
        result = monitor.handlers()[request](**arguments)
        if request == "health":
            monitor.deliver()
        return result


def active_alarms(context: CommandContext, service: dict[str, Any] | None = None) -> list[dict[str, Any]]:
    """The alarms as they stand. If nothing runs the checks in the background, they are run now.

    `service` is the state of `serve`, if the caller has asked for it already.
    """
    try:
        alarms: list[dict[str, Any]] = control.ask(control.SYSTEM_SOCKET, "alarms", timeout_s=_QUICK_S)
        return alarms
    except NotRunningError:
        pass
    except (ApplianceError, OSError):  # It hangs, and the board is its own.
        with suppress(ApplianceError, OSError):
            return BoardFile(context.directory).load().describe(all_stale=True)
        return []
    with watch.for_one_command(context.directory) as monitor:
        if (serve_state(context) if service is None else service).get("monitored"):
            monitor.recheck(index.INDEX)  # Damage that was just met is not to wait for the next round.
        else:
            monitor.check_once()
        return monitor.alarms()


def serve_state(context: CommandContext) -> dict[str, Any]:
    """Return the state that `serve` reports, or an empty dict if it is down or hangs."""
    try:
        return dict(context.ask_serve("state", otherwise={}))
    except ApplianceError:
        return {}


def _brief_health(health: dict[str, Any]) -> object:
    order = (State.CRITICAL, State.WARNING, State.OK, State.UNKNOWN)
    return [
        {"check": one["id"], "state": one["state"], "detail": ". ".join(filter(None, (one["detail"], one["advice"])))}
        for one in sorted(health["checks"], key=lambda one: order.index(one["state"]))
    ]


@command("health", access=Access.READ, brief=_brief_health)
def health(context: CommandContext) -> dict[str, object]:
    """Run every check now."""
    keys = ("id", "state", "detail", "advice")
    return {"checks": [{key: finding[key] for key in keys} for finding in ask_monitor(context, "health")]}


def _brief_alarms(alarms: list[dict[str, Any]]) -> object:
    lines = Text()
    for alarm in alarms:
        seen = f", acknowledged by {alarm['acknowledged_by']}" if alarm["acknowledged_by"] else ""
        lines.append(f"{alarm['state'].upper()} {alarm['id']}, since {short_time(alarm['since'])}{seen}")
        stale = " (as last seen; it cannot be checked now)" if alarm.get("stale") else ""
        lines += [f"  {alarm['detail']}{stale}", f"  {alarm['advice']}"]
    return lines or "No alarms."


@command("alarm list", access=Access.READ, brief=_brief_alarms)
def alarm_list(context: CommandContext) -> object:
    """List the alarms, worst first, with what to do."""
    return active_alarms(context)


@command(
    "alarm ack",
    argument(
        "name",
        "one alarm (default: all)",
        metavar="ID",
        nargs="?",
        suggest=lambda context: [a["id"] for a in active_alarms(context)],
    ),
    access=Access.ACT,
    examples=["fan", ""],
    brief=_brief_alarms,
)
def alarm_ack(context: CommandContext, name: str | None) -> object:
    """Acknowledge an alarm. It stays until its cause has gone."""
    ask_monitor(context, "acknowledge", name=name, who=context.actor.name)
    return active_alarms(context)


def _brief_history(events: list[dict[str, Any]]) -> object:
    return Text(f"{short_time(e['when'])} {e['id']} {e['change']} ({e['state']}): {e['detail']}" for e in events) or []


@command(
    "alarm history",
    limit_option(20, "--lines", MAX_HISTORY),
    access=Access.READ,
    examples=["--lines 100"],
    brief=_brief_history,
)
def alarm_history(context: CommandContext, lines: int) -> object:
    """Show when alarms were raised, acknowledged and cleared."""
    return ask_monitor(context, "alarm_history", after=0)[-lines:]


@command("alarm test", access=Access.ACT)
def alarm_test(context: CommandContext) -> str:
    """Send a test alarm by syslog and mail, as they are set."""
    return f"A test alarm has gone by {' and '.join(ask_monitor(context, 'test_alarms'))}."

"""Commands for the clock, the time zone and the time servers. The last two are part of the network's plan."""

from dataclasses import replace

from appliance import clock
from appliance.operator.commands.network import brief_change, change_plan, current_plan
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings import parsing
from appliance.system.network import syntax, time_discovery


@command("time show", access=Access.READ)
def time_show(context: CommandContext) -> dict[str, object]:
    """Show the time, its zone and its servers."""
    plan = current_plan(context)
    clock.follow_zone()
    return {
        "now": clock.now(),
        "zone": plan.time_zone,
        "ntp": plan.ntp or "from DHCP",
        "broadcast": plan.ntp_broadcast,
        **({"found": time_discovery.found_servers()} if plan.ntp_broadcast else {}),
        "synchronised": clock.is_synchronised(),
    }


@command(
    "time zone",
    argument("zone", "its name, or its city", metavar="ZONE", type=checked(syntax.time_zone)),
    examples=["Europe/Berlin", "chicago"],
    brief=brief_change,
)
def time_zone(context: CommandContext, zone: str) -> object:
    """Set the time zone."""
    return change_plan(context, lambda plan: replace(plan, time_zone=zone))


@command(
    "time ntp",
    argument(
        "servers",
        "names or addresses, or dhcp",
        metavar="SERVER",
        nargs="+",
        type=checked(syntax.servers(parsing.host)),
    ),
    examples=["10.1.0.123", "dhcp"],
    brief=brief_change,
)
def time_ntp(context: CommandContext, servers: list[tuple[str, ...]]) -> object:
    """Set the time servers."""
    return change_plan(context, lambda plan: replace(plan, ntp=tuple(one for listed in servers for one in listed)))


@command(
    "time broadcast",
    argument(
        "is_on", "on or off", metavar="SWITCH", type=checked(parsing.switch), suggest=lambda context: ("on", "off")
    ),
    examples=["on", "off"],
    brief=brief_change,
)
def time_broadcast(context: CommandContext, is_on: bool) -> object:
    """Find time servers by broadcast. Any machine on the local network can then set the clock."""
    return change_plan(context, lambda plan: replace(plan, ntp_broadcast=is_on))


@command(
    "time set", argument("moment", "the local date and time", metavar="WHEN", nargs="+"), examples=["2026-12-21 14:30"]
)
def time_set(context: CommandContext, moment: list[str]) -> object:
    """Set the clock by hand. A time server that answers overrules it."""
    clock.follow_zone()
    context.ask_system("set_clock", seconds=clock.parse_moment(" ".join(moment)).timestamp())
    return time_show(context)

"""The short set-up dialog of the first login. It only asks questions, and runs ordinary commands to do the work."""

import shlex
from collections.abc import Callable, Sequence

from appliance import clock
from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.context import CommandContext, NoAnswerError
from appliance.operator.present import Text, short_time
from appliance.operator.table import command
from appliance.settings import parsing
from appliance.system import updates
from appliance.system.network import syntax


@command("setup")
def setup(context: CommandContext) -> str:
    """Ask for the address, the time, the AE title and the first stations."""
    context.dialog.show("Set-up. Enter keeps what is in brackets. Ctrl-C leaves, and `setup` starts again.")
    steps = [_address, _time] if updates.is_appliance() else []
    for step in (*steps, _title, _stations):
        while True:
            context.dialog.show(Text([""]))
            try:
                step(context)
                break
            except NoAnswerError:
                raise
            except ApplianceError as error:
                context.dialog.show(f"That did not work: {error}")
                if _ask(context, "Try this step again", "yes", _yes_or_no) == "no":
                    break
    return "Set-up is done."


def _address(context: CommandContext) -> None:
    links = context.ask_system("links")
    context.dialog.show([{key: link[key] for key in ("link", "mac", "state", "addresses")} for link in links])
    if not (address := _ask(context, "Address, as 10.1.2.3/24, or dhcp", "as it is", syntax.addressing)):
        return
    usual = next((link["link"] for link in links if link["state"] == "up"), "lan1")
    words = ["network", "set", _ask(context, "On which link", usual, syntax.link_name) or usual, address]
    is_fixed = "/" in address
    if is_fixed and (gateway := _ask(context, "Gateway", "none", parsing.optional(parsing.ip_address))):
        words += ["--gateway", gateway]
    servers = is_fixed and _ask(context, "Name servers", "none", _list_of(parsing.ip_address))
    _run(context, words)
    if servers:
        _run(context, ["network", "dns", servers])
    # The console may be reached through this very network, so the answer is the proof.
    if _is_on_trial(context):
        keep = _ask(context, "It is applied. Keep it", "yes", _yes_or_no) != "no"
        _run(context, ["network", "confirm" if keep else "revert"])


def _time(context: CommandContext) -> None:
    plan = context.ask_system("plan")
    zone = _ask(context, "Time zone, or its city", plan["time_zone"], syntax.time_zone)
    servers = _ask(context, "Time servers", ",".join(plan["ntp"]) or "from DHCP", _list_of(parsing.host))
    was_on_trial = _is_on_trial(context)
    if zone:
        _run(context, ["time", "zone", zone])
    if servers:
        _run(context, ["time", "ntp", servers])
    if _is_on_trial(context) and not was_on_trial:
        _run(context, ["network", "confirm"])
    clock.follow_zone()
    if not clock.is_synchronised():
        now = short_time(clock.now())[:-3]
        if moment := _ask(context, "Date and time", now, lambda text: f"{clock.parse_moment(text):%F %T}"):
            _run(context, ["time", "set", *moment.split()])


def _title(context: CommandContext) -> None:
    if title := _ask(
        context, "This archive's AE title", context.settings.settings_or_defaults().ae_title, parsing.ae_title
    ):
        _run(context, ["set", "ae_title", title])


def _stations(context: CommandContext) -> None:
    while title := _ask(context, "A station's AE title", "no more", parsing.ae_title):
        host = ""
        while not host:
            host = _ask(context, "Its address", "", str.strip)
        port = _ask(context, "Its port, if it receives", "none", parsing.optional(lambda text: str(parsing.port(text))))
        _run(context, ["station", "add", title, host, *filter(None, [port])])
        if not port:
            context.dialog.show(f"Send an echo from {title}; `station trace {shlex.quote(title)}` shows that it came.")
            continue
        try:
            _run(context, ["station", "echo", title])
            context.dialog.show(f"{title} answers the echo.")
        except ApplianceError as error:
            context.dialog.show(f"The station is added, but the echo failed: {error}")


def _ask(context: CommandContext, question: str, default: str, parse: Callable[[str], str]) -> str:
    """Ask until `parse` accepts the answer, and return its result. Enter alone gives an empty string."""
    while typed := context.dialog.ask(f"{question} [{default}]: " if default else f"{question}: ").strip():
        try:
            return parse(typed)
        except (ValueError, ApplianceError) as error:
            context.dialog.show(f"'{typed}': {error}" if isinstance(error, ValueError) else str(error))
    return ""


def _yes_or_no(text: str) -> str:
    return "yes" if parsing.one_of("yes", "y", "no", "n")(text).startswith("y") else "no"


def _list_of(parse: Callable[[str], str]) -> Callable[[str], str]:
    return lambda text: ",".join(map(parse, parsing.words(text)))


def _is_on_trial(context: CommandContext) -> bool:
    return context.ask_system("trial")["confirm_within_s"] is not None


def _run(context: CommandContext, words: Sequence[str]) -> None:
    """Run a command, and show it first, so that the engineer learns the commands."""
    context.dialog.show(Text([f"  > {shlex.join(words)}"]))
    dispatch.execute(context, words)

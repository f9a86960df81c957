"""The changes that can be made at the panel. Each needs the PIN."""

import math

from appliance.access.accounts import Accounts
from appliance.access.passwords import PIN_LENGTH
from appliance.access.throttle import Throttle
from appliance.audit.audit_log import AuditLog
from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.context import CommandContext
from appliance.operator.panel import keys
from appliance.system.cfa635 import Display
from appliance.system.network.plan import ATM_LINK, Plan

_PIN = "(panel)"  # Its name among the growing delays.
_KEEP = "Keep it"
_NO_ADDRESS = "0.0.0.0"


def open_menu(context: CommandContext, display: Display, throttle: Throttle) -> None:
    actions = {"Set address": _set_address, "Shut down": _shut_down}
    action = actions[keys.choose(display, "Menu", list(actions))]
    try:
        _unlock(context, display, throttle)
        action(context, display)
    except (ApplianceError, OSError) as error:
        keys.tell(display, dispatch.explain(error))


def _unlock(context: CommandContext, display: Display, throttle: Throttle) -> None:
    if not (pin := Accounts(context.directory).load().pin):
        raise ApplianceError("No PIN is set. Set one at the console: panel pin")
    typed = keys.digits(display, "PIN", "0" * PIN_LENGTH, secret=True)
    if wait_s := throttle.wait_s(_PIN):
        raise ApplianceError(f"Try again in {math.ceil(wait_s)} s")
    throttle.count_attempt(_PIN)
    display.show(["Checking"])
    is_right = pin.matches(typed)
    AuditLog(context.directory).record(context.actor, "PIN", "done" if is_right else "failed")
    if not is_right:
        raise ApplianceError("Wrong PIN")
    throttle.forgive(_PIN)


def _set_address(context: CommandContext, display: Display) -> None:
    plan = Plan.from_record(context.ask_system("plan"))
    links = {one["link"]: one for one in context.ask_system("links") if one["link"] != ATM_LINK}
    if not (names := [name for name in links if not plan.bond_of(name)]):
        raise ApplianceError("There is no port")
    link = links[keys.choose(display, "Which port?", names)]
    words = ["dhcp"]
    if keys.choose(display, link["link"], ["Fixed address", "DHCP"]) != "DHCP":
        address, gateway = (
            next((one for one in link[key] if ":" not in one), None) for key in ("addresses", "gateways")
        )
        words = [_edit(display, "Address", address or f"{_NO_ADDRESS}/24")]
        gateway = _edit(display, "Gateway (0: none)", gateway or _NO_ADDRESS)
        words += ["--gateway", "none" if gateway == _NO_ADDRESS else gateway]
    # The panel knows only IPv4, and leaves the rest as it is.
    planned = plan.link(link["link"])
    words[1:1] = [one for one in planned.addresses if ":" in one or one == "dhcp6"]
    words += [word for one in planned.gateways if ":" in one for word in ("--gateway", one)]
    display.show(["Applying"])
    dispatch.execute(context, ["network", "set", link["link"], *words])
    if context.ask_system("trial")["confirm_within_s"] is not None:
        # Someone who walks away here leaves it to the trial's own time limit.
        keep = keys.choose(display, words[0], [_KEEP, "Go back"]) == _KEEP
        dispatch.execute(context, ["network", "confirm" if keep else "revert"])


def _edit(display: Display, title: str, address: str) -> str:
    ip, slash, length = address.partition("/")
    padded = ".".join(part.zfill(3) for part in ip.split(".")) + (f"/{length:0>2}" if slash else "")
    ip, slash, length = keys.digits(display, title, padded).partition("/")
    return ".".join(str(int(part)) for part in ip.split(".")) + (f"/{int(length)}" if slash else "")


def _shut_down(context: CommandContext, display: Display) -> None:
    if keys.choose(display, "Shut down?", ["No", "Yes"]) == "Yes":
        dispatch.execute(context, ["poweroff", "--confirm", "power off"])
        keys.tell(display, "Shutting down")

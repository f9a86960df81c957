"""Commands for Classical IP over ATM. It is part of the network's plan, so `network confirm` keeps a change."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from appliance.operator.commands.network import change_plan
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, FindingsError, argument, checked, command
from appliance.settings import parsing
from appliance.system.network import changes, syntax
from appliance.system.network.plan import Atm, Pvc

_PEER = argument("peer", "the IP address at the other end", metavar="PEER", type=checked(parsing.ip_address))


def _brief(state: dict[str, Any]) -> object:
    if_any = ("problem", "atm_address", "svcs")
    return {key: value for key, value in state.items() if key != "settled" and (value or key not in if_any)}


@command("atm show", access=Access.READ, brief=_brief)
def atm_show(context: CommandContext) -> Any:
    """Show the ATM adapters, their counters and the circuits."""
    return context.ask_system("atm")


@command(
    "atm set",
    argument("address", "our IPv4 address there", metavar="ADDRESS", type=checked(syntax.own_address)),
    examples=["10.9.0.1/24"],
    brief=_brief,
)
def atm_set(context: CommandContext, address: str) -> object:
    """Switch Classical IP on, with LLC/SNAP and an MTU of 9180."""
    return _change(context, lambda atm: replace(atm, address=address))


@command("atm off", brief=_brief)
def atm_off(context: CommandContext) -> object:
    """Switch ATM off, and forget its circuits."""
    return _change(context, lambda _: Atm())


@command(
    "atm pvc add",
    _PEER,
    argument("circuit", "VPI.VCI, or ADAPTER.VPI.VCI", metavar="CIRCUIT", type=checked(syntax.circuit)),
    examples=["10.9.0.2 0.100"],
    brief=_brief,
)
def atm_pvc_add(context: CommandContext, peer: str, circuit: str) -> object:
    """Add a permanent circuit to a peer, or change the one that it has."""
    return _change(
        context, lambda atm: replace(atm, pvcs=(*(one for one in atm.pvcs if one.peer != peer), Pvc(peer, circuit)))
    )


@command("atm pvc remove", _PEER, examples=["10.9.0.2"], brief=_brief)
def atm_pvc_remove(context: CommandContext, peer: str) -> object:
    """Remove a permanent circuit."""
    return _change(context, lambda atm: replace(atm, pvcs=changes.without(atm.pvcs, "peer", peer)))


@command(
    "atm svc set",
    argument("server_ip", "the ATMARP server's IP address", metavar="IP", type=checked(parsing.ip_address)),
    argument("server", "its ATM address", metavar="NSAP", type=checked(syntax.atm_address)),
    argument(
        "--address",
        "our ATM address (default: ask the switch by ILMI)",
        metavar="NSAP",
        type=checked(syntax.atm_address),
    ),
    examples=["10.9.0.9 47000580ffe1000000f21a26d80020ea000ee100"],
    brief=_brief,
)
def atm_svc_set(context: CommandContext, server_ip: str, server: str, address: str | None) -> object:
    """Use switched circuits, with UNI 3.1 signalling and this ATMARP server."""
    return _switch(context, lambda atm: Atm(atm.address, atm.pvcs, server, server_ip, address or ""))


@command(
    "atm svc direct",
    argument("address", "our ATM address", metavar="NSAP", type=checked(syntax.atm_address)),
    examples=["47000580ffe1000000f21a26d80020ea000ee100"],
    brief=_brief,
)
def atm_svc_direct(context: CommandContext, address: str) -> object:
    """Be the switch and the ATMARP server for a peer on a direct fibre."""
    return _switch(context, lambda atm: Atm(atm.address, atm.pvcs, own_atm_address=address, is_network_side=True))


@command("atm svc off", brief=_brief)
def atm_svc_off(context: CommandContext) -> object:
    """Use permanent circuits only."""
    return _change(context, lambda atm: Atm(atm.address, atm.pvcs))


def _switch(context: CommandContext, change: Callable[[Atm], Atm]) -> object:
    state = _change(context, change)
    if state["switched"] != "on":
        raise FindingsError(f"{state['switched']}; it is tried again until `atm svc off` or `network revert`", state)
    return state


def _change(context: CommandContext, change: Callable[[Atm], Atm]) -> Any:
    change_plan(context, lambda plan: replace(plan, atm=change(plan.atm)))
    while not (state := atm_show(context))["settled"]:  # Each of its steps has a deadline.
        context.dialog.waiting()
        time.sleep(0.5)
    if state["problem"]:
        raise FindingsError(f"{state['problem']}; correct that, or run `network revert`", state)
    return state

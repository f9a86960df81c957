"""Commands that enable, disable and show the web server, and make its first account."""

import secrets
from typing import Any

from appliance.access.accounts import FIRST_ACCOUNT, Accounts
from appliance.access.passwords import PasswordHash
from appliance.daemon.listeners.web_state import clash, given_ports, web_state
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.commands.certificates import certificate_list
from appliance.operator.context import CommandContext, ask_system_briefly
from appliance.operator.table import Access, argument, checked, command
from appliance.settings import parsing
from appliance.system import updates
from appliance.wire import listeners

with deferred_imports():
    from appliance.access import certificates

_APPLIANCE_PORT, _HOST_PORT = 443, 8443


@command(
    "web enable",
    argument(
        "--port",
        f"its port (default: the present one, or {_APPLIANCE_PORT}; on a host {_HOST_PORT})",
        metavar="N",
        type=checked(parsing.whole_number(1, 65535)),
    ),
    examples=["", "--port 8443"],
)
def web_enable(context: CommandContext, port: int | None) -> str:
    """Serve the pages, DICOMweb and the metrics over HTTPS, and open the firewall for them."""
    settings = context.settings.load().settings
    port = port or settings.web_port or (_APPLIANCE_PORT if updates.is_appliance() else _HOST_PORT)
    if fault := clash(port, settings):
        raise ApplianceError(fault)
    _set_port(context, port)
    return f"The web server is enabled on port {port}. `web show` tells when it answers, and where."


@command("web disable")
def web_disable(context: CommandContext) -> str:
    """Stop the web server, and close its port."""
    _set_port(context, 0)
    return "The web server is disabled. Its tokens are kept."


def _set_port(context: CommandContext, port: int) -> None:
    if web_state(context.directory, context.settings)["is_fixed"]:
        raise ApplianceError("`serve` runs with --web-port, which takes the place of this; start it without")
    context.settings.change_settings({"web_port": port}, given_ports(context.directory))


@command("web show", access=Access.READ)
def web_show(context: CommandContext) -> dict[str, Any]:
    """Show the web server's state, its addresses, and the fingerprint that a browser should show."""
    state = web_state(context.directory, context.settings)
    ours = [one["sha256"] for one in certificate_list(context) if one["use"] == "ours"]
    return {
        "state": "not answering" if state["fault"] else "answering" if state["port"] else "off",
        "problem": state["fault"],
        "addresses": [f"https://{one}" for one in _reachable(state["listening"], state["port"])],
        "certificate_sha256": next(iter(ours), None),
    }


def _reachable(listening: list[str], port: int) -> list[str]:
    """Return the addresses at which a browser can reach us, replacing a wildcard address with the machine's own."""
    if not any(one.startswith(("[::]:", "0.0.0.0:")) for one in listening):
        return listening
    links = ask_system_briefly("links", otherwise=[])
    hosts = [one.partition("/")[0] for link in links for one in link["addresses"] if not one.startswith("fe80:")]
    return [listeners.describe(host, port) for host in hosts or certificates.machine_names()]


@command("web first-account")
def web_first_account(context: CommandContext) -> str:
    """If there is no account to sign in with, make one with a random password. It is shown this once."""
    accounts = Accounts(context.directory)
    if names := list(accounts.load().accounts):
        return f"Sign in as {' or '.join(names)}. If the password is lost, run `password reset {names[0]}`."
    accounts.add_first(PasswordHash.of(password := secrets.token_hex(10)))
    return f"Sign in as {FIRST_ACCOUNT} with {password} (shown this once; `password reset {FIRST_ACCOUNT}` changes it)."

"""The console, its accounts and the audit log."""

from collections import deque
from dataclasses import asdict, replace
from typing import Any

from appliance import confirmation
from appliance.access.accounts import FIRST_ACCOUNT, Account, Accounts, Role, account_name
from appliance.access.passwords import PIN_LENGTH, PasswordHash
from appliance.access.throttle import Throttle
from appliance.audit.audit_log import AuditLog
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator import credentials
from appliance.operator.context import CommandContext
from appliance.operator.present import Text, short_time
from appliance.operator.table import CONFIRM, Access, argument, checked, command, limit_option

with deferred_imports():
    from appliance.operator.console import login

_NAME = argument(
    "name", "its name", metavar="NAME", suggest=lambda context: Accounts(context.directory).load().accounts
)


@command("console", access=Access.PROCESS)
def run_console(context: CommandContext) -> None:
    """Run the console on this terminal."""
    login.run_console(context.directory)


@command("account list", access=Access.READ)
def account_list(context: CommandContext) -> object:
    """List the console's accounts."""
    return [{"name": one.name, "role": one.role} for one in Accounts(context.directory).load().accounts.values()]


@command(
    "account add",
    argument("name", "a name to log in with", metavar="NAME", type=checked(account_name)),
    argument(
        "role", "operator looks, retries and sends; service does everything", metavar="ROLE", choices=[*map(str, Role)]
    ),
    examples=["ward operator"],
)
def account_add(context: CommandContext, name: str, role: str) -> dict[str, str]:
    """Add an account, and ask for its password."""
    accounts = Accounts(context.directory)
    if name in accounts.load().accounts:
        raise ApplianceError(f"{name} exists; use `password reset {name}`, or remove it first")
    accounts.put(Account(name, Role(role), credentials.ask_new_password(context.dialog)))
    return {"name": name, "role": role}


@command("account remove", _NAME, CONFIRM, examples=["ward"])
def account_remove(context: CommandContext, name: str, confirm: str) -> str:
    """Remove an account."""
    accounts = Accounts(context.directory)
    name = accounts.named(name).name
    confirmation.require(confirm, f"remove {name}", f"{name} can then no longer log in")
    accounts.delete(name)
    return f"{name} is removed."


@command("password change", access=Access.ACT)
def password_change(context: CommandContext) -> str:
    """Change your own password."""
    accounts = Accounts(context.directory)
    if not accounts.load().accounts:
        accounts.add_first(credentials.ask_new_password(context.dialog))
        return f"The password of {FIRST_ACCOUNT} is set."
    name = accounts.named(context.actor.name if context.confined else FIRST_ACCOUNT).name
    typed = context.dialog.ask("Present password: ", secret=True)
    if not credentials.verify(context.directory, Throttle(context.directory), context.dialog, name, typed):
        raise ApplianceError("that is not the present password")
    return password_reset(context, name)


@command("password reset", _NAME, examples=["ward"])
def password_reset(context: CommandContext, name: str) -> str:
    """Give an account a new password."""
    accounts = Accounts(context.directory)
    account = accounts.named(name)
    accounts.put(replace(account, password=credentials.ask_new_password(context.dialog)))
    Throttle(context.directory).forgive(account.name)
    return f"The password of {account.name} is changed."


@command("password hash", access=Access.READ)
def password_hash(context: CommandContext) -> str:
    """Ask for a password and print its hash, for a provisioning file."""
    return str(credentials.ask_new_password(context.dialog))


@command("panel pin", argument("--remove", "allow no change at the panel", action="store_true"), examples=[""])
def panel_pin(context: CommandContext, remove: bool) -> str:
    """Set the PIN that changes at the front panel need."""
    pin = None
    if not remove:
        pin = PasswordHash.of_pin(typed := context.dialog.ask(f"New PIN of {PIN_LENGTH} digits: ", secret=True))
        if context.dialog.ask("Again: ", secret=True) != typed:
            raise ApplianceError("the two PINs differ")
    Accounts(context.directory).set_pin(pin)
    return "The PIN is set." if pin else "The PIN is removed."


def _brief_audit(entries: list[dict[str, Any]]) -> object:
    return (
        Text(f"{short_time(e['when'])} {e['who']} ({e['where']}): {e['what']} [{e['outcome']}]" for e in entries) or []
    )


@command(
    "audit",
    limit_option(20, "--lines"),
    argument("--who", "only this account", metavar="NAME"),
    argument("--grep", "only entries with this text", metavar="TEXT", default=""),
    access=Access.READ,
    examples=["--who service --grep network"],
    brief=_brief_audit,
)
def audit(context: CommandContext, lines: int, who: str | None, grep: str) -> object:
    """Show who logged in and who changed what, and when."""
    entries = AuditLog(context.directory).entries()
    wanted = (one for one in entries if who in (None, one.who) and grep.lower() in f"{one.what} {one.outcome}".lower())
    return [asdict(entry) for entry in deque(wanted, lines)]

"""The console and its password."""

from appliance.errors import ApplianceError
from appliance.operator import console
from appliance.operator.table import Site, command
from appliance.system import accounts


@command("console")
def run_console(site: Site) -> None:
    """Run the console on this terminal."""
    from appliance.operator.cli import main  # It loads this table.

    console.run_console(site, main)


@command("password change")
def password_change(site: Site) -> str:
    """Change the console's password."""
    if accounts.stored_password(site.settings) and not console.ask_password(site, "Present password: "):
        raise ApplianceError("the password is unchanged")
    accounts.store_password(site.settings, console.ask_new_password(), replace=True)
    return "The password is changed."


@command("password hash")
def password_hash(site: Site) -> str:
    """Ask for a password and print its hash, for a provisioning file."""
    try:
        return str(console.ask_new_password())
    except EOFError:
        raise ApplianceError("no password was typed") from None

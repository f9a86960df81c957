"""The serial and VGA console: a password, then one command of the table a line."""

import getpass
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from appliance.daemon import control
from appliance.daemon.system import SOCKET
from appliance.errors import ApplianceError, printable
from appliance.operator.table import Site
from appliance.system import accounts
from appliance.system.accounts import PasswordHash

PROMPT = "appliance> "
WRONG_PASSWORD_DELAY_S = 2

# These are whole processes, which systemd starts.
_NOT_HERE = ("serve", "system", "console")


def run_console(site: Site, execute: Callable[[Sequence[str]], object]) -> None:
    """Serve one login after another until the line closes. `execute` takes a command line."""
    while True:
        try:
            _show_notices()
            if _log_in(site):
                print("Type `help` for the commands, and `logout` when you are done.")
                _session(site, execute)
        except ApplianceError as error:
            _complain(str(error))
            time.sleep(WRONG_PASSWORD_DELAY_S)  # Damaged settings would otherwise flood the line.
        except (KeyboardInterrupt, UnicodeError):
            print()
        except EOFError:
            return


def _show_notices() -> None:
    print()
    with suppress(ApplianceError):
        for line in control.ask(SOCKET, "notices"):
            print(printable(line))


def _log_in(site: Site) -> bool:
    if not accounts.stored_password(site.settings):
        print(f"No password is set. Choose one of at least {accounts.MIN_PASSWORD_LENGTH} characters.")
        accounts.store_password(site.settings, ask_new_password())
        return True
    return ask_password(site, "Password: ")


def ask_password(site: Site, prompt: str) -> bool:
    # Enter alone is how people wake a serial line.
    if not (typed := getpass.getpass(prompt)):
        return False
    # Read only now: it may have been changed on the other console while this one waited.
    if (stored := accounts.stored_password(site.settings)) and stored.matches(typed):
        return True
    time.sleep(WRONG_PASSWORD_DELAY_S)
    print("Wrong password.")
    return False


def ask_new_password() -> PasswordHash:
    typed = getpass.getpass("New password: ")
    password = PasswordHash.of(typed)
    if getpass.getpass("Again: ") != typed:
        raise ApplianceError("the two passwords differ")
    return password


def _session(site: Site, execute: Callable[[Sequence[str]], object]) -> None:
    while True:
        try:
            words = shlex.split(input(PROMPT))
        except ValueError as error:
            _complain(f"cannot read that line: {error}")
            continue
        except KeyboardInterrupt:
            print()
            continue
        if words in (["logout"], ["exit"]):
            return
        if words[:1] == ["help"]:
            words = [*words[1:], "--help"]
        name = next((word for word in words if not word.startswith("-")), "")
        if name in _NOT_HERE or any(word.partition("=")[0] == "--data" for word in words):
            _complain("that is not available on the console")
        elif words:
            with suppress(SystemExit):  # How argparse ends its help.
                execute(["--data", str(site.directory.path), *words])


def _complain(message: str) -> None:
    print(f"appliance: {printable(message)}", file=sys.stderr)

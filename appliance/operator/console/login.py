"""The console's login prompt, with the choice of the first password and the recovery of a lost one."""

import os
import secrets
import sys
from contextlib import suppress

from appliance import clock
from appliance.access.accounts import FIRST_ACCOUNT, RECOVERY_NAME, Account, Accounts
from appliance.access.passwords import MIN_PASSWORD_LENGTH
from appliance.access.throttle import Throttle
from appliance.audit.actor import Actor
from appliance.audit.audit_log import AuditLog
from appliance.errors import ApplianceError
from appliance.operator import credentials, dispatch
from appliance.operator.console import plain
from appliance.operator.console.dialog import LineDialog
from appliance.operator.console.line import IdleError, Line
from appliance.operator.console.plain import BreakError
from appliance.operator.console.session import Session
from appliance.operator.context import CommandContext, ask_system_briefly
from appliance.operator.present import Text
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.tables import DamagedError

_USUAL_BAUDS = ("9600", "115200")


def run_console(directory: DataDirectory) -> None:
    """Serve one login after another until the line closes."""
    line = Line()
    with line.taken(), suppress(EOFError):
        lobby = _LoginPrompt(directory, line)
        while True:
            with suppress(KeyboardInterrupt, IdleError):
                lobby.serve_one()


class _LoginPrompt:
    def __init__(self, directory: DataDirectory, line: Line) -> None:
        self._directory, self._line = directory, line
        self._dialog = LineDialog(line)
        self._accounts, self._audit, self._throttle = Accounts(directory), AuditLog(directory), Throttle(directory)
        self._place = os.ttyname(sys.stdin.fileno()).removeprefix("/dev/") if line.is_terminal else "console"
        self._set_baud = ""

    def serve_one(self) -> None:
        self._line.forget_terminal()
        self._line.write("\n")
        settings = SettingsFile(self._directory.settings).settings_or_defaults()
        self._dialog.idle_s = settings.console_idle_s
        if self._line.is_serial and settings.console_baud != self._set_baud:
            self._line.set_baud(settings.console_baud)
            self._set_baud = settings.console_baud
        try:
            self._greet()
            account = self._log_in()
        except BreakError:
            bauds = list(dict.fromkeys([settings.console_baud, *_USUAL_BAUDS]))
            self._line.set_baud(bauds[(bauds.index(self._line.baud) + 1) % len(bauds)])
        except (ApplianceError, OSError) as error:
            self._dialog.complain(dispatch.explain(error))
        else:
            if account:
                Session(self._directory, self._dialog, Actor(account.name, self._place)).run()

    def _greet(self) -> None:
        banner, *problems = ask_system_briefly("notices", otherwise=["DICOM archive"])
        if alarms := ask_system_briefly("alarms"):
            problems.append(f"Alarms: {', '.join(alarm['id'] for alarm in alarms)}")
        speed = f", {self._line.baud} baud" if self._line.is_serial else ""
        self._dialog.show(Text([banner + speed, *problems]))

    def _wait_for(self, prompt: str, *, secret: bool = False) -> str:
        typed = plain.read(self._line, prompt, None, secret=secret, heed_break=self._line.is_serial)
        clock.follow_zone()
        return typed

    def _log_in(self) -> Account | None:
        try:
            is_new = not self._accounts.load().accounts
        except (DamagedError, OSError) as error:
            self._dialog.complain(dispatch.explain(error))
            is_new = False
        if is_new:
            return self._first_login()
        # Enter alone is how people wake a serial line.
        if not (name := self._wait_for("login: ").strip().lower()):
            return None
        if name == RECOVERY_NAME:
            return self._recover()
        typed = self._dialog.ask("Password: ", secret=True)
        if account := credentials.verify(self._directory, self._throttle, self._dialog, name, typed):
            return account
        known = name if name in self._accounts.load().accounts else credentials.UNKNOWN
        self._audit.record(Actor(known, self._place), "login", "failed")
        self._dialog.show(f"Wrong name or password. If the password is lost, log in as `{RECOVERY_NAME}`.")
        return None

    def _first_login(self) -> Account | None:
        self._dialog.show(f"Choose a password of at least {MIN_PASSWORD_LENGTH} characters for `{FIRST_ACCOUNT}`.")
        if not (typed := self._wait_for("New password: ", secret=True)):
            return None
        account = self._accounts.add_first(credentials.confirm_new_password(self._dialog, typed))
        self._audit.record(Actor(account.name, self._place), "chose the first password")
        return account

    def _recover(self) -> Account | None:
        """Set a new password for the first account, once a USB stick shows that the person is at the machine.

        A serial line can be reached from afar, but a USB socket cannot. The stick must hold a new random name, so one
        that was left in does not count.
        """
        actor, name = Actor(RECOVERY_NAME, self._place), f"recover-{secrets.randbelow(10**6):06}"
        context, what = (
            CommandContext(self._directory, actor, self._dialog),
            f"recovery of the password of {FIRST_ACCOUNT}",
        )
        self._dialog.show(
            f"This sets a new password for `{FIRST_ACCOUNT}`, and is recorded. To show that you are at the machine, "
            f"put a file or folder named {name} on a USB stick, and plug it in. Ctrl-C gives up."
        )
        self._audit.record(actor, what, "asked for")
        while True:
            self._dialog.ask("Press Enter when it is in. ")
            try:
                if name not in (found.partition(".")[0].lower() for found in context.ask_system("usb_names")):
                    raise ApplianceError(f"there is no {name} on the USB stick")
                account = self._accounts.recover(credentials.ask_new_password(self._dialog))
                break
            except ApplianceError as error:
                self._dialog.complain(str(error))
        self._audit.record(actor, what)
        self._throttle.forgive(account.name)
        return account

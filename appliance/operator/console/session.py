"""The console's prompt after a login: read commands, run them and show their results."""

import json
import logging
import shlex
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from appliance import clock
from appliance.access.accounts import Accounts, Role
from appliance.audit.actor import Actor
from appliance.audit.audit_log import AuditLog
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, UnconfirmedError
from appliance.operator import dispatch, manual
from appliance.operator.console import completion, plain
from appliance.operator.console.dialog import LineDialog
from appliance.operator.console.line import IdleError
from appliance.operator.context import CommandContext, ask_system_briefly
from appliance.operator.present import Headlines
from appliance.operator.table import Access, Command, FindingsError, commands
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system.health.alarms import Change

with deferred_imports():
    from appliance.operator.console import vt100

log = logging.getLogger(__name__)

PROMPT = "appliance> "
_FAREWELLS = ("logout", "exit", "quit")
_MAX_HISTORY = 200
_MAX_NEWS = 5


class Session:
    """One console login, from the welcome to the logout."""

    def __init__(self, directory: DataDirectory, dialog: LineDialog, actor: Actor) -> None:
        self._directory, self._dialog, self._line, self._actor = directory, dialog, dialog.line, actor
        self._accounts = Accounts(directory)
        self._history: list[str] = []  # Never on disk: it can hold a patient's name.
        self._last_event: int | None = None
        self._rolled_back: str | None = None

    def run(self) -> None:
        audit, ending = AuditLog(self._directory), "the line closed"
        audit.record(self._actor, "login")
        try:
            self._line.identify_terminal()
            self._welcome()
            while True:
                try:
                    if not self._take_line():
                        ending = "done"
                        break
                except KeyboardInterrupt:
                    self._line.write("\n")
        except (IdleError, ApplianceError) as error:
            ending = f"no key for {self._dialog.idle_s} s" if isinstance(error, IdleError) else str(error)
            self._line.write("\n")
            self._dialog.show(f"Logged out: {ending}.")
        finally:
            audit.record(self._actor, "logout", ending)

    def _context(self) -> CommandContext:
        """Build a command's context afresh, so that a change to the account on the other console applies at once."""
        if not (account := self._accounts.load().accounts.get(self._actor.name)):
            raise ApplianceError("the account has been removed")
        clock.follow_zone()
        return CommandContext(self._directory, self._actor, self._dialog, account.role, confined=True)

    def _welcome(self) -> None:
        context = self._context()
        self._dialog.idle_s = context.settings.settings_or_defaults().console_idle_s
        if context.role is Role.SERVICE and not self._accounts.load().set_up_done:
            with suppress(OSError):
                self._accounts.finish_set_up()
            self._run(context, ["setup"])
        self._dialog.show("`status` shows how things stand, `help` lists the commands, `logout` leaves.")

    def _take_line(self) -> bool:
        context = self._context()
        self._dialog.idle_s = context.settings.settings_or_defaults().console_idle_s
        self._tell_news()
        try:
            typed = self._read(context).strip()
        except EOFError:
            return False
        if typed and typed not in self._history[-1:]:
            self._history = [*self._history[1 - _MAX_HISTORY :], typed]
        try:
            words = _split(typed)
        except ValueError as error:
            self._dialog.complain(f"cannot read that line: {str(error).lower()}")
            return True
        if typed.lower() in _FAREWELLS:
            return False
        if words:
            self._run(self._context(), words)
        return True

    def _read(self, context: CommandContext) -> str:
        complete = partial(completion.complete, context, _offered(context))
        if not self._line.is_vt100 or self._line.has_typed_ahead:
            return plain.read(self._line, PROMPT, self._dialog.idle_s, history=self._history, complete=complete)
        return vt100.read(self._line, PROMPT, self._dialog.idle_s, history=self._history, complete=complete)

    def _run(self, context: CommandContext, typed: Sequence[str]) -> None:
        words, as_json = [word for word in typed if word != "--json"], "--json" in typed
        self._dialog.is_scripted = as_json
        self._dialog.settle()
        try:
            plain = dispatch.split_partition(words)[1]
            if (topic := manual.topic_of(plain or ["help"])) is not None:
                self._dialog.show(*manual.explain(topic, _offered(context)))
                return
            command = dispatch.find(plain)[0]
            try:
                self._show(
                    command, dispatch.execute(context, words) if as_json else self._confirming(context, words), as_json
                )
            except FindingsError as error:
                self._show(command, error.data, as_json)
                raise
            except UnconfirmedError as question:
                self._dialog.show(question.shown or None)
                raise
        except dispatch.UsageError as error:
            self._dialog.complain(f"{error}; see `{f'help {error.topic}'.strip()}`")
        except dispatch.EXPECTED as error:
            self._dialog.settle()
            self._line.write("\n" if isinstance(error, KeyboardInterrupt) else "")
            self._dialog.complain(dispatch.explain(error))
        except IdleError:
            raise
        except Exception:
            log.exception("the command met a fault of ours")

    def _confirming(self, context: CommandContext, words: Sequence[str]) -> object:
        """Run a command, and ask for any confirmation that it needs.

        It asks again for as long as what is at stake changes between the question and the answer.
        """
        answer: list[str] = []
        while True:
            try:
                return dispatch.execute(context, [*words, *answer])
            except UnconfirmedError as question:
                self._dialog.ask_for_words(question)
                answer = ["--confirm", question.phrase]

    def _show(self, command: Command, data: object, as_json: bool) -> None:
        if as_json:
            self._dialog.settle()
            self._line.write(json.dumps(data, indent=2) + "\n")
        else:
            self._dialog.show(command.brief(data))

    def _tell_news(self) -> None:
        """Show changes to alarms, and any network change that awaits confirmation or was rolled back.

        They appear above a prompt, and so never in the middle of what someone is typing or reading.
        """
        is_first, news = self._last_event is None, list[str]()
        events = ask_system_briefly("alarm_history", otherwise=[], after=self._last_event or 0)
        self._last_event = events[-1]["number"] if events else self._last_event or 0
        if is_first:
            news += [
                f"{one['state']} {one['id']}: {one['detail']}" for one in ask_system_briefly("alarms", otherwise=[])
            ]
        else:
            for one in events:
                word = one["change"] if one["change"] == Change.CLEARED else one["state"]
                news += [f"{word} {one['id']}: {one['detail']}"] if one["change"] != Change.ACKNOWLEDGED else []
        if len(news) > _MAX_NEWS:
            news[_MAX_NEWS:] = [f"and {len(news) - _MAX_NEWS} more: see `alarm list`"]
        if trial := ask_system_briefly("trial"):
            news += [trial["rolled_back"]] if trial["rolled_back"] not in (None, self._rolled_back) else []
            self._rolled_back = trial["rolled_back"]
            if trial["confirm_within_s"] is not None:
                news.append(f"run `network confirm` within {trial['confirm_within_s']} s, or the change is rolled back")
        self._dialog.show(Headlines(f"! {line}" for line in news))


def _offered(context: CommandContext) -> list[Command]:
    return [one for one in commands() if one.access is not Access.PROCESS and one.access.admits(context.role)]


def _split(typed: str) -> list[str]:
    """Split a line into words as a shell would, but keep backslashes: DICOM separates values with them."""
    lexer = shlex.shlex(typed, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    return list(lexer)

"""What a command works on, for whom, and how it reaches the other processes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.access.accounts import Role
from appliance.audit.actor import Actor
from appliance.daemon import control
from appliance.errors import ApplianceError, UnconfirmedError
from appliance.operator import storage_log
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.partitions import DEFAULT
from appliance.system import updates

if TYPE_CHECKING:
    from appliance.archive.partitions.online import OnlineVolume
    from appliance.archive.tiers.library import Library

_PATIENCE_S = 24 * 3600  # Checking a large disk takes hours.
_QUICK_S = 30


class NoAnswerError(ApplianceError):
    pass


class Dialog:
    """The person at the other end. This one is nobody."""

    def ask(self, prompt: str, *, secret: bool = False) -> str:
        raise NoAnswerError("this command asks questions, and nobody can answer here")

    def show(self, data: object) -> None:
        """Something to read before the command ends."""

    def confirm(self, question: UnconfirmedError) -> None:
        """Put a question that scripts are not asked. Return to go ahead, or raise. With nobody there, it goes ahead."""

    def ask_for_words(self, question: UnconfirmedError) -> None:
        """Show what is at stake and have its words typed. Raises ApplianceError for any other answer."""
        if question.shown:
            self.show(question.shown)
        self.show(f"Careful: {question.consequence}.")
        if not question.is_answered_by(self.ask(f'Type "{question.words}" to go ahead: ')):
            raise ApplianceError("nothing was done")

    def progress(self, done: int, total: int) -> None:
        pass

    def waiting(self) -> None:
        """Work goes on whose length is not known."""


class LeftRunningError(ApplianceError):
    pass


@dataclass(frozen=True)
class Site:
    directory: DataDirectory
    actor: Actor
    dialog: Dialog
    role: Role = Role.SERVICE
    confined: bool = False  # A console's user may name no path of the machine, and start no process.
    partition: str = DEFAULT

    @cached_property
    def settings(self) -> SettingsFile:
        return SettingsFile(self.directory.settings, self.partition)

    def within(self, title: str) -> "Site":
        """The same, for the partition with this AE title."""
        if not (name := self.settings.load().partition_called(title.strip())):
            raise ApplianceError(f"there is no partition {title}; `partition list` shows them")
        return replace(self, partition=name)

    def everywhere(self) -> list["Site"]:
        """For work on the machine as a whole: every partition, unless the operator has named another one."""
        if self.partition != DEFAULT:
            return [self]
        return [replace(self, partition=name) for name in self.settings.current().titles]

    @contextmanager
    def volume(self) -> Iterator["OnlineVolume"]:
        from appliance.archive.partitions.online import (
            OnlineVolume,  # Brings pydicom, which most commands can do without.
        )
        from appliance.jobs import triggers

        with closing(OnlineVolume(self.directory, self.settings, triggers)) as volume:
            yield volume

    @contextmanager
    def library(self) -> Iterator["Library"]:
        from appliance.archive.tiers.library import Library
        from appliance.encoding.decoders import Decoders

        storage_log.keep(self.directory)
        decoders = Decoders()
        try:
            with self.volume() as online:
                yield (library := Library(self.directory, self.settings, online, decoders))
                library.save_use()
        finally:
            decoders.retire(0)

    def libraries(self) -> Iterator["Library"]:
        """Those of `everywhere`, one after another."""
        for site in self.everywhere():
            with site.library() as library:
                yield library

    def mark_of(self, library: "Library") -> dict[str, str]:
        """A column for the rows of such work, if it covers several partitions."""
        return {"partition": library.settings.ae_title} if len(self.everywhere()) > 1 else {}

    def confirm_if_attended(self, typed: str, phrase: str, consequence: str, **scope: Any) -> None:
        """As `confirmation.require`, but a script that gives no `--confirm` goes ahead unasked."""
        try:
            confirmation.require(typed, phrase, consequence, **scope)
        except UnconfirmedError as question:
            if typed:
                raise
            self.dialog.confirm(question)

    def ask_serve(self, request: str, *, otherwise: Any, **arguments: Any) -> Any:
        try:
            return control.ask(self.directory.serve_socket, request, **arguments)
        except control.NotRunningError:
            return otherwise

    def ask_system(self, request: str, **arguments: Any) -> Any:
        try:
            return control.ask(
                control.SYSTEM_SOCKET, request, timeout_s=_PATIENCE_S, waiting=self.dialog.waiting, **arguments
            )
        except control.NotRunningError:
            cure = "it restarts by itself, so try again" if updates.is_appliance() else "this needs the appliance image"
            raise control.NotRunningError(f"`system` is not running; {cure}") from None
        except KeyboardInterrupt:
            raise LeftRunningError("no longer waiting; the work goes on, and `log` will show its end") from None


def glance(request: str, *, otherwise: Any = None, **arguments: Any) -> Any:
    """Ask `system` something that can be done without."""
    try:
        return control.ask(control.SYSTEM_SOCKET, request, timeout_s=_QUICK_S, **arguments)
    except (ApplianceError, OSError):
        return otherwise

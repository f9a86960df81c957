"""A command's context: the data that it works on, who runs it, and how it reaches the other processes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.access.accounts import Role
from appliance.audit.actor import Actor
from appliance.daemon import control
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, UnconfirmedError
from appliance.operator import storage_log
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.partitions import DEFAULT
from appliance.settings.values import Settings
from appliance.system import updates

with deferred_imports():
    from appliance.archive.partitions import online
    from appliance.archive.tiers import tiered_storage
    from appliance.encoding import decoders as encoding_decoders
    from appliance.jobs import triggers

if TYPE_CHECKING:
    from appliance.archive.partitions.online import OnlineVolume
    from appliance.archive.tiers.tiered_storage import TieredStorage

_TIMEOUT_S = 24 * 3600  # Checking a large disk takes hours.
_QUICK_S = 30


class NoAnswerError(ApplianceError):
    pass


class Dialog:
    """How a command talks to the person who runs it. This base class shows nothing and can get no answer."""

    def ask(self, prompt: str, *, secret: bool = False) -> str:
        raise NoAnswerError("this command asks questions, and nobody can answer here")

    def show(self, data: object) -> None:
        """Show something while the command is still running."""

    def confirm(self, question: UnconfirmedError) -> None:
        """Ask for a confirmation that scripts need not give. Return to go ahead, or raise; this default goes ahead."""

    def ask_for_words(self, question: UnconfirmedError) -> None:
        """Show what is at stake and ask for the confirmation phrase. Raises ApplianceError for any other answer."""
        if question.shown:
            self.show(question.shown)
        self.show(f"Careful: {question.consequence}.")
        if not question.is_answered_by(self.ask(f'Type "{question.words}" to go ahead: ')):
            raise ApplianceError("nothing was done")

    def progress(self, done: int, total: int) -> None:
        pass

    def waiting(self) -> None:
        """Show that work of unknown length is going on."""


class LeftRunningError(ApplianceError):
    """The operator has stopped waiting for work that goes on in another process."""


@dataclass(frozen=True)
class CommandContext:
    """A command's context: the data directory, the partition, the user and their role, and the dialog with them."""

    directory: DataDirectory
    actor: Actor
    dialog: Dialog
    role: Role = Role.SERVICE
    confined: bool = False  # A console's user may name no path of the machine, and start no process.
    partition: str = DEFAULT

    @cached_property
    def settings(self) -> SettingsFile:
        return SettingsFile(self.directory.settings, self.partition)

    def for_partition(self, title: str) -> "CommandContext":
        """Return this context for the partition with this AE title."""
        if not (name := self.settings.load().partition_called(title.strip())):
            raise ApplianceError(f"there is no partition {title}; `partition list` shows them")
        return replace(self, partition=name)

    def all_partitions(self) -> list["CommandContext"]:
        """Return a context for each partition, or only this one if the operator has named one other than the default.

        It is for work on the machine as a whole.
        """
        if self.partition != DEFAULT:
            return [self]
        return [replace(self, partition=name) for name in self.settings.current().titles]

    @contextmanager
    def volume(self) -> Iterator["OnlineVolume"]:
        with closing(online.OnlineVolume(self.directory, self.settings, triggers)) as volume:
            yield volume

    @contextmanager
    def storage(self) -> Iterator["TieredStorage"]:
        """Open this partition's tiered storage."""
        storage_log.keep(self.directory)
        decoders = encoding_decoders.Decoders()
        try:
            with self.volume() as online:
                yield (storage := tiered_storage.TieredStorage(self.directory, self.settings, online, decoders))
                storage.save_use()
        finally:
            decoders.retire(0)

    def storages(self) -> Iterator["TieredStorage"]:
        """Open the tiered storage of each partition in `all_partitions`, in turn."""
        for context in self.all_partitions():
            with context.storage() as storage:
                yield storage

    def partition_column(self, settings: Settings) -> dict[str, str]:
        """Return a `partition` column for a result's row, or no column if the command covers only one partition."""
        return {"partition": settings.ae_title} if len(self.all_partitions()) > 1 else {}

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
                control.SYSTEM_SOCKET, request, timeout_s=_TIMEOUT_S, waiting=self.dialog.waiting, **arguments
            )
        except control.NotRunningError:
            cure = "it restarts by itself, so try again" if updates.is_appliance() else "this needs the appliance image"
            raise control.NotRunningError(f"`system` is not running; {cure}") from None
        except KeyboardInterrupt:
            raise LeftRunningError("no longer waiting; the work goes on, and `log` will show its end") from None


def ask_system_briefly(request: str, *, otherwise: Any = None, **arguments: Any) -> Any:
    """Ask `system` for optional information, and return `otherwise` if the request fails."""
    try:
        return control.ask(control.SYSTEM_SOCKET, request, timeout_s=_QUICK_S, **arguments)
    except (ApplianceError, OSError):
        return otherwise

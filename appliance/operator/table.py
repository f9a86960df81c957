"""The command table. A command is declared once and returns data; faces such as the command line only present it."""

import argparse
import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from appliance.errors import ApplianceError
from appliance.settings.directory import DataDirectory
from appliance.settings.file import SettingsFile

if TYPE_CHECKING:
    from appliance.archive.online import OnlineVolume

Run = TypeVar("Run", bound=Callable[..., object])


class UsageError(ApplianceError):
    pass


class FindingsError(ApplianceError):
    """The command ran to its end and found faults. `data` is shown before the message."""

    def __init__(self, message: str, data: object) -> None:
        super().__init__(message)
        self.data = data


@dataclass(frozen=True)
class Site:
    """What a command works on."""

    directory: DataDirectory
    progress: Callable[[int, int], None]  # Done, and total.

    @property
    def settings(self) -> SettingsFile:
        return SettingsFile(self.directory.settings)

    @contextmanager
    def volume(self) -> Iterator["OnlineVolume"]:
        from appliance.archive.online import OnlineVolume  # Brings pydicom, which most commands can do without.

        with closing(OnlineVolume(self.directory, self.settings)) as volume:
            yield volume


@dataclass(frozen=True)
class Argument:
    name: str
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    arguments: tuple[Argument, ...]
    run: Callable[..., object]


_TABLE: dict[str, Command] = {}


def argument(name: str, meaning: str, **options: Any) -> Argument:
    """Takes the options of argparse's `add_argument`."""
    return Argument(name, {"help": meaning, **options})


def command(name: str, *arguments: Argument) -> Callable[[Run], Run]:
    """Declare a function that takes a `Site` and these arguments. Its docstring is the summary."""

    def declare(run: Run) -> Run:
        _TABLE[name] = Command(name, (run.__doc__ or "").strip().partition("\n")[0], arguments, run)
        return run

    return declare


def commands() -> list[Command]:
    package = importlib.import_module("appliance.operator.commands")
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return [_TABLE[name] for name in sorted(_TABLE)]


def checked(parse: Callable[[str], object]) -> Callable[[str], object]:
    """Make one of `settings.parsing`'s functions an argument's type, keeping its message."""

    def convert(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"'{text}': {error}") from None

    return convert


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def add_commands(parser: Parser, table: list[Command]) -> None:
    """After parsing, the namespace holds `command` and that command's arguments."""
    groups = {"": parser.add_subparsers(metavar="COMMAND", required=True)}
    for entry in table:
        group, _, word = entry.name.rpartition(" ")
        if group not in groups:
            words = ", ".join(other.name.split()[-1] for other in table if other.name.startswith(f"{group} "))
            groups[group] = groups[""].add_parser(group, help=words).add_subparsers(metavar="COMMAND", required=True)
        leaf = groups[group].add_parser(word, help=entry.summary, description=entry.summary)
        leaf.set_defaults(command=entry)
        for one in entry.arguments:
            leaf.add_argument(one.name, **one.options)

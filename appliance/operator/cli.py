"""The `appliance` command."""

import getpass
import json
import logging
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from appliance import __version__
from appliance.audit.actor import Actor
from appliance.daemon import logs
from appliance.errors import UnconfirmedError, printable
from appliance.operator import dispatch, manual
from appliance.operator.context import CommandContext, Dialog, NoAnswerError
from appliance.operator.dispatch import Parser, UsageError
from appliance.operator.present import ProgressLine, Text, render
from appliance.operator.table import FindingsError, commands
from appliance.settings.data_directory.directory import DataDirectory, default_path

_INTERRUPTED = 130
_USAGE = Text(
    [
        "appliance [--data DIR] [--json] [--partition AE] [--version] COMMAND",
        "DIR is the data directory; the default is $APPLIANCE_DATA, or a standard place.",
        "AE is a partition's title; without it, a command is for the default partition.",
    ]
)


def main(argv: Sequence[str] | None = None) -> int:
    logs.set_up(logging.WARNING)
    try:
        _run(argv)
    except UsageError as error:
        return _fail(f"{error}; see `{' '.join(['appliance', *error.topic.split(), '--help'])}`", 2)
    except BrokenPipeError:
        return 1
    except dispatch.EXPECTED as error:
        return _fail(dispatch.explain(error), _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1)
    return 0


def _run(argv: Sequence[str] | None) -> None:
    # Parsed apart, so that these may stand before or after the command.
    common = Parser(prog=" ", add_help=False, allow_abbrev=False)
    common.add_argument("--data", type=Path)
    common.add_argument("--json", action="store_true")
    options, words = common.parse_known_args(argv)
    plain = dispatch.split_partition(words)[1]
    if words == ["--version"]:
        return _write(__version__)
    if (topic := manual.topic_of(plain or ["help"])) is not None:
        parts = ([] if topic else [_USAGE]) + manual.explain(topic, commands())
        sys.stdout.write("\n".join(map(_render, parts)))
        return None

    command = dispatch.find(plain)[0]

    def show(data: object, brief: Callable[[Any], object] = command.brief) -> None:
        sys.stdout.write(json.dumps(data, indent=2) + "\n" if options.json else _render(brief(data)))

    try:
        with closing(ProgressLine(sys.stderr)) as progress:
            directory = DataDirectory.open(options.data or default_path())
            data = dispatch.execute(CommandContext(directory, Actor(_user(), "command line"), _Shell(progress)), words)
    except FindingsError as error:
        show(error.data)
        raise
    except UnconfirmedError as question:
        if question.shown:
            show(question.shown, brief=lambda rows: rows)
        raise
    return show(data)


class _Shell(Dialog):
    """The command line's dialog. Questions go to standard error, so that standard output holds the result alone."""

    def __init__(self, progress: ProgressLine) -> None:
        self._progress = progress

    def ask(self, prompt: str, *, secret: bool = False) -> str:
        self._progress.close()
        try:
            if secret and sys.stdin.isatty():
                return getpass.getpass(prompt)
            print(printable(prompt), end="", file=sys.stderr, flush=True)
            if not (line := sys.stdin.readline()):
                raise EOFError
        except EOFError:
            print(file=sys.stderr)
            raise NoAnswerError("the input ended before the answer") from None
        return line.rstrip("\r\n")

    def show(self, data: object) -> None:
        self._progress.close()
        sys.stderr.write(_render(data))

    def confirm(self, question: UnconfirmedError) -> None:
        if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
            self.ask_for_words(question)

    def progress(self, done: int, total: int) -> None:
        self._progress.count(done, total)

    def waiting(self) -> None:
        self._progress.wait()


def _write(data: object) -> None:
    sys.stdout.write(_render(data))


def _render(data: object) -> str:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    return render(data, width, sys.stdout.encoding or "utf-8")


def _user() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _fail(message: str, code: int = 1) -> int:
    print(f"appliance: {printable(message)}", file=sys.stderr)
    return code

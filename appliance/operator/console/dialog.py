"""Questions and output on the console's line."""

import sys

from appliance.errors import UnconfirmedError, printable
from appliance.operator.console import plain
from appliance.operator.console.line import Line
from appliance.operator.context import Dialog
from appliance.operator.present import ProgressLine, render
from appliance.settings.values import Settings

_MORE = "-- Space for more, q to stop --"


class LineDialog(Dialog):
    """The console's dialog: questions, paged output and progress on the terminal."""

    def __init__(self, line: Line) -> None:
        self.line = line
        self.idle_s = Settings().console_idle_s
        self.is_scripted = False  # The command at work was given `--json`.
        self._progress = ProgressLine(sys.stdout)

    def ask(self, prompt: str, *, secret: bool = False) -> str:
        self.settle()
        try:
            return plain.read(self.line, printable(prompt), self.idle_s, secret=secret)
        except EOFError:
            raise KeyboardInterrupt from None

    def show(self, *parts: object) -> None:
        """Show the parts one screen at a time, since a VT100 cannot scroll back."""
        self.settle()
        columns, rows = self.line.size
        # Some terminals start a new line of their own after the last column.
        lines = "\n".join(render(part, columns - 1, self.line.encoding) for part in parts).splitlines(keepends=True)
        step = max(rows - 1, 1) if self.line.is_terminal else len(lines)
        while lines:
            self.line.write("".join(lines[:step]))
            if lines := lines[step:]:
                self.line.write(_MORE)
                key = self.line.key(self.idle_s)
                self.line.write(f"\r{' ' * len(_MORE)}\r")
                if key.lower() == "q":
                    return
                step = 1 if key == "\r" else rows - 1

    def confirm(self, question: UnconfirmedError) -> None:
        if not self.is_scripted:
            raise question  # The session asks, and runs the command again with the answer.

    def complain(self, message: str) -> None:
        self.show(f"appliance: {message}")

    def progress(self, done: int, total: int) -> None:
        self._progress.count(done, total)

    def waiting(self) -> None:
        self._progress.wait()

    def settle(self) -> None:
        self._progress.close()

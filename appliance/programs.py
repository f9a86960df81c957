"""Run the operating system's own tools."""

import json
import subprocess
from collections.abc import Container
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError, printable


class OverdueError(ApplianceError):
    """The program missed its deadline, and was abandoned."""


class ProgramError(ApplianceError):
    """The program ended with a failure. `complaint` is the last that it printed."""

    def __init__(self, program: str | Path, complaint: str) -> None:
        super().__init__(f"{program} failed: {complaint}")
        self.complaint = complaint


def run(*command: str | Path, ok: Container[int] = (0,), deadline_s: float | None = None) -> str:
    """Run a program and return its output.

    An exit status that is not in `ok` raises ProgramError, with the last lines that the program printed.
    """
    pipe = subprocess.PIPE
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, errors="replace")
    except OSError as error:
        raise ApplianceError(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        output, errors = process.communicate(timeout=deadline_s)
    except subprocess.TimeoutExpired:
        process.kill()  # And no waiting: one that is stuck in the kernel does not die.
        raise OverdueError(f"{command[0]} gave no answer in {deadline_s:g} s") from None
    if process.returncode not in ok:
        words = (errors.strip() or output.strip() or f"status {process.returncode}").splitlines()[-2:]
        raise ProgramError(command[0], printable(" ".join(line.strip() for line in words)))
    return output


def run_json(*command: str | Path, deadline_s: float | None = None) -> Any:
    return json.loads(run(*command, deadline_s=deadline_s))

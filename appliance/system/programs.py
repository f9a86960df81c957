"""Run the operating system's own tools."""

import json
import subprocess
from collections.abc import Container
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError, printable


def run(*command: str | Path, ok: Container[int] = (0,)) -> str:
    """The program's output. Any exit status but those in `ok` raises its last words."""
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ApplianceError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode not in ok:
        words = (done.stderr.strip() or done.stdout.strip() or f"status {done.returncode}").splitlines()[-2:]
        raise ApplianceError(f"{command[0]} failed: {printable(' '.join(line.strip() for line in words))}")
    return done.stdout


def run_json(*command: str | Path) -> Any:
    return json.loads(run(*command))

"""Read the log: the systemd journal on the appliance, and on a host the file that `serve` writes with its fields."""

import json
import re
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from appliance.programs import run

MAX_LINES = 20_000
LEVELS = {"critical": 2, "error": 3, "warning": 4, "info": 6}  # Their syslog priorities.
SOURCES = {
    "serve": ("--unit=appliance-serve",),
    "web": ("--unit=appliance-web",),
    "system": ("--unit=appliance-system",),
    "network": tuple(
        f"--unit={unit}"
        for unit in ("systemd-networkd", "systemd-resolved", "systemd-timesyncd", "appliance-time-discovery")
    ),
    "atm": tuple(f"--unit=appliance-{daemon}" for daemon in ("clip", "atmsigd@user", "atmsigd@network", "ilmid")),
    "kernel": ("_TRANSPORT=kernel",),
}
_FIELDS = "MESSAGE,PRIORITY,SYSLOG_IDENTIFIER"


@dataclass(frozen=True)
class Filter:
    lines: int
    source: str | None = None
    level: str = "info"
    since_s: int | None = None
    text: str = ""


@dataclass(frozen=True)
class Entry:
    when: str
    source: str
    level: str
    message: str


def line(created: float, priority: int, message: str) -> str:
    fields = {"PRIORITY": priority, "SYSLOG_IDENTIFIER": "serve", "MESSAGE": message}
    return json.dumps({"__REALTIME_TIMESTAMP": int(created * 1e6), **fields})


def from_journal(wanted: Filter) -> list[Entry]:
    """The last entries that pass the filter, oldest first."""
    options = [f"--lines={min(wanted.lines, MAX_LINES)}", f"--priority={LEVELS[wanted.level]}"]
    options += SOURCES[wanted.source] if wanted.source else ()
    options += [f"--since=-{wanted.since_s}s"] if wanted.since_s else []
    options += [f"--grep={re.escape(wanted.text)}", "--case-sensitive=false"] if wanted.text else []
    output = run(
        "journalctl", "--quiet", "--reverse", "--output=json", f"--output-fields={_FIELDS}", *options, ok=(0, 1)
    )
    return [_entry(json.loads(text)) for text in reversed(output.split("\n")) if text]


def from_file(file: Path, wanted: Filter) -> list[Entry]:
    earliest_us = (time.time() - wanted.since_s) * 1e6 if wanted.since_s else 0
    found = (
        record
        for record in _records(file)
        if wanted.source in (None, "serve")
        and record["PRIORITY"] <= LEVELS[wanted.level]
        and record["__REALTIME_TIMESTAMP"] >= earliest_us
        and wanted.text.casefold() in record["MESSAGE"].casefold()
    )
    return [_entry(record) for record in deque(found, min(wanted.lines, MAX_LINES))]


def _records(file: Path) -> Iterator[Any]:
    for path in (file.with_name(f"{file.name}.1"), file):
        with suppress(FileNotFoundError), path.open("rb") as lines:
            for text in lines:
                with suppress(ValueError):  # Torn by a power cut or a full disk.
                    yield json.loads(text)


def _entry(record: Mapping[str, Any]) -> Entry:
    when = datetime.fromtimestamp(int(record["__REALTIME_TIMESTAMP"]) / 1e6).astimezone()
    priority = int(record.get("PRIORITY") or 6)
    level = next((name for name, worst in LEVELS.items() if priority <= worst), "info")
    message = record.get("MESSAGE") or ""
    if isinstance(message, list):  # How the journal gives bytes that are not printable UTF-8.
        message = bytes(message).decode(errors="backslashreplace")
    return Entry(when.isoformat(timespec="seconds"), str(record.get("SYSLOG_IDENTIFIER") or "-"), level, message)

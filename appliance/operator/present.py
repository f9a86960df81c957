"""Show a command's data to a person. Text from peers is made harmless here."""

import time
from collections.abc import Iterator
from typing import Any, TextIO

from appliance.errors import printable


def render(data: object) -> str:
    return "".join(line.rstrip() + "\n" for line in _lines(data))


def _lines(data: object) -> Iterator[str]:
    if _is_table(data):
        yield from _table(data)
    elif isinstance(data, dict):
        width = max(map(len, data), default=0)
        for key, value in data.items():
            if _is_table(value):
                yield f"{key}:"
                yield from (f"  {line}" for line in _table(value))
            else:
                yield f"{key:{width}}  {_cell(value)}"
    elif data is not None:
        yield _cell(data)


def _is_table(data: object) -> bool:
    return isinstance(data, list) and bool(data) and all(isinstance(row, dict) for row in data)


def _table(records: Any) -> Iterator[str]:
    columns = list(records[0])
    rows = [[name.upper() for name in columns], *([_cell(record.get(name)) for name in columns] for record in records)]
    widths = [max(len(row[at]) for row in rows) for at in range(len(columns))]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value)) or "none"
    return "-" if value in (None, "") else printable(str(value))


class ProgressLine:
    """Rewrites one line on a terminal. Elsewhere it writes a line now and then."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._in_place = stream.isatty()
        self._next_at = 0.0
        self._open = False

    def __call__(self, done: int, total: int) -> None:
        if done < total and time.monotonic() < self._next_at:
            return
        self._next_at = time.monotonic() + (0.25 if self._in_place else 5)
        line = f"{done} of {total} ({100 * done // max(total, 1)}%)"
        self._stream.write(f"\r{line}" if self._in_place else f"{line}\n")
        self._stream.flush()
        self._open = self._in_place

    def close(self) -> None:
        if self._open:
            self._stream.write("\n")
        self._open = False

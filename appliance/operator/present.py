"""Format a command's result as text for a person. Unprintable characters from peers are made harmless here."""

import re
import sys
import time
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

from appliance.errors import printable

_GAP = 2
_NARROWEST_PROSE = 24  # A column that has to be wrapped is no use below this.


class Text(list[str]):
    """Lines, each wrapped if it is too long."""


class Headlines(list[str]):
    """Lines, each cut if it is too long, so that their number is known."""


class Parts(list[object]):
    """Things to show one after another, with an empty line between."""


def render(data: object, width: int = sys.maxsize, encoding: str = "utf-8") -> str:
    return "".join(line.rstrip() + "\n" for line in _Layout(encoding).lines(data, width))


def size_text(megabytes: int) -> str:
    for unit, size in (("TB", 1 << 20), ("GB", 1 << 10)):
        if megabytes >= 10 * size:
            return f"{megabytes / size:.1f} {unit}"
    return f"{megabytes} MB"


def short_time(moment: str) -> str:
    """An ISO time without its zone, for a narrow screen."""
    return moment[:19].replace("T", " ")


@dataclass(frozen=True)
class _Layout:
    encoding: str

    def lines(self, data: object, width: int) -> Iterator[str]:
        if isinstance(data, Parts):
            for at, part in enumerate(data):
                yield from ([""] if at else [])
                yield from self.lines(part, width)
        elif _is_table(data):
            yield from self._table(data, width)
        elif isinstance(data, dict):
            yield from self._record(data, width)
        elif isinstance(data, Headlines):
            yield from (_cut(self._cell(line), width) for line in data)
        elif isinstance(data, Text):
            for line in data:
                yield from _wrap(self._cell(line) if line else "", width, indent="  ")
        elif data is not None:
            yield from _wrap(self._cell(data), width)

    def _record(self, record: dict[Any, object], width: int) -> Iterator[str]:
        margin = max((_width(self._cell(key)) for key in record), default=0) + _GAP
        for key, value in record.items():
            if _is_table(value) or (isinstance(value, dict) and value):
                yield f"{self._cell(key)}:"
                yield from (f"  {line}" for line in self.lines(value, width - 2))
                continue
            first, *others = list(self.lines("" if value in (None, {}) else value, width - margin)) or [""]
            yield _pad(self._cell(key), margin) + first
            yield from (" " * margin + line for line in others)

    def _table(self, records: Any, width: int) -> Iterator[str]:
        names = list(records[0])
        rows = [[name.upper() for name in names], *([self._cell(one.get(name)) for name in names] for one in records)]
        if not (widths := _fit(list(zip(*rows, strict=True)), width)):
            for at, record in enumerate(records):  # One under another.
                yield from ([""] if at else [])
                yield from self._record(record, width)
            return
        for row in rows:
            cells = [_wrap(cell, room) for cell, room in zip(row, widths, strict=True)]
            for at in range(max(map(len, cells))):
                parts = (_pad(one[at] if at < len(one) else "", room) for one, room in zip(cells, widths, strict=True))
                yield (" " * _GAP).join(parts)

    def _cell(self, value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, list | tuple):
            return ", ".join(map(self._cell, value)) or "none"
        if value in (None, ""):
            return "-"
        return printable(str(value)).encode(self.encoding, "backslashreplace").decode(self.encoding)


def _is_table(data: object) -> bool:
    return isinstance(data, list) and bool(data) and all(isinstance(row, dict) for row in data)


def _fit(columns: Sequence[Sequence[str]], width: int) -> list[int] | None:
    """Choose column widths that fit in `width`, or return None if there are none.

    Only prose and lists are wrapped, since a UID in two pieces cannot be copied.
    """
    widths = [max(map(_width, column)) for column in columns]
    least = [_least_width(column, wide) for column, wide in zip(columns, widths, strict=True)]
    room = width - _GAP * (len(columns) - 1)
    if sum(least) > room:
        return None
    while sum(widths) > room:
        at = max(range(len(widths)), key=lambda at: widths[at] - least[at])
        widths[at] -= max(1, min(sum(widths) - room, widths[at] - least[at]) // 2)
    return widths


def _least_width(column: Sequence[str], widest: int) -> int:
    longest_word = max(_width(word) for cell in column for word in cell.split(" "))
    is_list = all(word.endswith(",") for cell in column for word in cell.split(" ")[:-1])
    return min(widest, longest_word if is_list else max(min(longest_word, 2 * _NARROWEST_PROSE), _NARROWEST_PROSE))


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Wrap text to `width` terminal columns.

    textwrap will not do: it counts characters, and a kanji takes two columns.
    """
    if _width(text) <= width:
        return [text]
    width = max(width, len(indent) + 2)
    lines = [""]
    for word in re.findall(" *[^ ]+", text):
        if lines[-1].strip() and _width(lines[-1] + word) > width >= _width(indent + word.lstrip(" ")):
            lines.append(indent)
            word = word.lstrip(" ")
        for character in word:
            if _width(lines[-1] + character) > width:
                lines.append(indent)
            lines[-1] += character
    return lines


def _cut(text: str, width: int) -> str:
    return text if _width(text) <= width else _wrap(text.replace(" ", "\0"), width - 3)[0].replace("\0", " ") + "..."


def _pad(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


class ProgressLine:
    """Shows a command's progress: on a terminal by rewriting one line, elsewhere by writing a line now and then."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._in_place = stream.isatty()
        self._started = time.monotonic()
        self._next_at = 0.0
        self._shown = ""

    def count(self, done: int, total: int) -> None:
        if done >= total or time.monotonic() >= self._next_at:
            self._next_at = time.monotonic() + (0.25 if self._in_place else 5)
            self._write(f"{done} of {total} ({100 * done // max(total, 1)}%)")

    def wait(self) -> None:
        if self._in_place and time.monotonic() >= max(self._next_at, self._started + 1):
            self._next_at = time.monotonic() + 0.9
            self._write(f"working, {time.monotonic() - self._started:.0f} s")

    def close(self) -> None:
        """Rub the line out with spaces, which every terminal can do."""
        if self._shown:
            self._stream.write(f"\r{' ' * len(self._shown)}\r")
            self._stream.flush()
        self._shown, self._started = "", time.monotonic()

    def _write(self, line: str) -> None:
        if self._in_place:
            self._shown = line.ljust(len(self._shown))
        self._stream.write(f"\r{self._shown}" if self._in_place else f"{line}\n")
        self._stream.flush()

"""Split a long list into pages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flask import request

_MAX_ROWS = 500_000  # Commands refuse a limit of over a million.


@dataclass(frozen=True)
class Page:
    number: int
    size: int

    @classmethod
    def asked(cls, size: int = 50) -> "Page":
        return cls(min(max(request.args.get("page", 1, type=int), 1), _MAX_ROWS // size), size)

    @property
    def limit(self) -> int:
        """The row limit for a command: one past the page's end, which shows whether a next page exists."""
        return self.number * self.size + 1

    def of(self, rows: Sequence[Any]) -> "Rows":
        skipped = (self.number - 1) * self.size
        return Rows(rows[skipped : skipped + self.size], self.number, skipped + 1, len(rows) >= self.limit)


@dataclass(frozen=True)
class Rows:
    """The rows of one page, with the page's number and the position of its first row in the whole list."""

    rows: Sequence[Any]
    number: int
    first: int
    has_next: bool

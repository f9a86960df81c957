"""Read the tables of an index that may be damaged, in short steps, and tell sound rows from garbled ones."""

import hashlib
import json
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Row = tuple[Any, ...]

# What reading a damaged index raises. SQLite's message may itself hold garbage, which Python then cannot decode.
READ_ERRORS = (sqlite3.Error, UnicodeDecodeError)


class _Garbled(bytes):
    """Text that is not UTF-8."""


def tolerate_garbled_text(db: sqlite3.Connection) -> None:
    """Have a connection return text that is not UTF-8, for `Table.is_sound` to refuse.

    Python's own error would quote it.
    """

    def decode(raw: bytes) -> str | _Garbled:
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return _Garbled(raw)

    db.text_factory = decode


def has_table(db: sqlite3.Connection, name: str) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?", (name,)).fetchone() is not None


def table_names(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, str]  # With their declared types.
    key: list[str]  # The columns that its rows are stored in the order of.

    @classmethod
    def of(cls, db: sqlite3.Connection, name: str) -> "Table":
        columns = dict(db.execute("SELECT name, type FROM pragma_table_info(?)", (name,)))
        # Only a table without a rowid is an index too.
        key = [column for (column,) in db.execute("SELECT name FROM pragma_index_info(?) ORDER BY seqno", (name,))]
        return cls(name, columns, key or ["rowid"])

    def read(self, db: sqlite3.Connection, beyond: Row, most: int, *, backwards: bool = False) -> list[tuple[Row, Row]]:
        """Return the next rows after `beyond`, each with its key.

        `beyond` is a key or its first columns. If it is empty, reading starts at the first row, or backwards at the
        last.
        """
        # In double quotes, the name of a column that is missing would be read as text.
        key, values = [f"[{name}]" for name in self.key], ", ".join(f"[{name}]" for name in self.columns)
        sign, order = ("<", " DESC") if backwards else (">", "")
        where = f"({', '.join(key[: len(beyond)])}) {sign} ({', '.join('?' * len(beyond))})" if beyond else "1"
        rows = db.execute(
            f'SELECT {", ".join(key)}, {values} FROM "{self.name}" WHERE {where} '
            f"ORDER BY {', '.join(name + order for name in key)} LIMIT {most}",
            beyond,
        )
        return [(row[: len(key)], row[len(key) :]) for row in rows]

    def is_sound(self, row: Row) -> bool:
        for (column, declared), value in zip(self.columns.items(), row, strict=True):
            if isinstance(value, (_Garbled, *_WRONG_TYPES.get(declared, ()))):
                return False
            if (test := _CONTENT_TESTS.get((self.name, column))) and not test(value):
                return False
        return True


def _is_json(kind: type) -> Callable[[Any], bool]:
    def test(value: Any) -> bool:
        try:
            return isinstance(json.loads(value), kind)
        except (TypeError, ValueError, RecursionError):
            return False

    return test


def _is_sha256(value: Any) -> bool:
    return isinstance(value, str) and len(value) == 64 and not value.strip("0123456789abcdef")


def _ends_with_its_checksum(value: Any) -> bool:
    """Check a journal record against its checksum.

    It is not decoded, since it may be of a kind that only a later version knows.
    """
    line, _, checksum = (value if isinstance(value, bytes) else b"").strip().rpartition(b"\n")
    return hashlib.sha256(line).hexdigest().encode() == checksum


_WRONG_TYPES: dict[str, tuple[type, ...]] = {"INTEGER": (str, bytes), "REAL": (str, bytes), "TEXT": (int, float)}
_CONTENT_TESTS: dict[tuple[str, str], Callable[[Any], bool]] = {
    **{
        (table, "attributes"): _is_json(dict)
        for table in ("patients", "studies", "series", "instances", "worklist", "performed_steps")
    },
    ("instances", "sha256"): _is_sha256,
    ("earlier_versions", "sha256"): _is_sha256,
    ("corrections", "record"): _ends_with_its_checksum,
    ("edits", "step"): _is_json(object),
    ("jobs", "detail"): _is_json(dict),
    ("migration_slices", "slice"): _is_json(list),
}

"""Store TinyDB tables in a JSON file, with a lock, atomic replacement, and a last good copy to fall back on."""

import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from tinydb import TinyDB
from tinydb.storages import Storage

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.data_directory.label import LaterFormatError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 16 * 1024 * 1024

Tables = dict[str, dict[str, Any]]
T = TypeVar("T")


class DamagedError(ApplianceError):
    """Neither the file nor its copy can be used."""


class _Snapshot(Storage):
    """Holds TinyDB's tables in memory, so that several changes reach the disk as one."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def read(self) -> Tables:
        return self.tables

    def write(self, data: Tables) -> None:
        self.tables.update(data)


class TableFile(ABC, Generic[T]):
    """A JSON file of tables that falls back on its last good copy. A subclass turns the tables into a `T`."""

    cure: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self._copy = path.with_name(f"{path.name}.good")
        self._set_aside = path.with_name(f"{path.name}.damaged")
        self._reported: str | None = None

    @abstractmethod
    def interpret(self, tables: Tables) -> T:
        """Convert the tables to their typed content. Raises ApplianceError for tables that make no sense."""

    def migrated(self, tables: Tables) -> Tables:
        """Return the tables with due migrations applied. Raises LaterFormatError if this version cannot use them."""
        return tables

    def may_lack(self, table: str) -> bool:
        """Whether a file without this table can be sound, though the good copy has records in it."""
        return False

    def load(self) -> T:
        _, content, fault = self._read()
        if fault and fault != self._reported:
            log.warning("%s cannot be used: %s; using its last good copy", self.path, fault)
        self._reported = fault
        return content

    def tables(self) -> Tables:
        return self._read()[0]

    def fault(self) -> str | None:
        """Why the last good copy is in use, if it is."""
        return self._read()[2]

    @contextmanager
    def edit(self) -> Iterator[TinyDB]:
        """Change any tables under the lock. All the changes are saved, or none."""
        with self.changing() as tables:
            yield TinyDB(tables, storage=_Snapshot)

    @contextmanager
    def changing(self) -> Iterator[Tables]:
        """As `edit`, with the tables as plain dictionaries."""
        with durable.locked(self.path.parent):
            tables = self.tables()
            yield tables
            self._write(tables)

    def replace(self, tables: Tables) -> None:
        with durable.locked(self.path.parent):
            self._write(tables)

    def refresh_copy(self) -> None:
        """Update the last good copy from the file, if that was edited by hand and is valid."""
        with suppress(ApplianceError, OSError), durable.locked(self.path.parent):
            content = self.path.read_bytes()
            if not self._copy.exists() or content != self._copy.read_bytes():
                self.interpret(tables := check_tables(parse_json(content)))
                if not self._loss(tables):
                    durable.write_file(self._copy, content)

    def remove(self) -> None:
        durable.remove(self._set_aside, self._copy, self.path)

    def _write(self, tables: Tables) -> None:
        self.interpret(tables)
        try:
            self._parse_file()
        except LaterFormatError:
            raise
        except ApplianceError:
            with suppress(FileNotFoundError):  # It may hold someone's edits, with one mistake among them.
                self.path.rename(self._set_aside)
        # A file that is meant to shrink follows its copy, so that it never looks damaged beside it.
        for path in (self._copy, self.path) if self._loss(tables) else (self.path, self._copy):
            durable.write_file(path, json.dumps(tables, indent=2).encode() + b"\n")

    def _read(self) -> tuple[Tables, T, str | None]:
        # Looked at first: whoever makes the copy has made the file.
        has_copy = self._copy.exists()
        if not has_copy and not self.path.exists():
            return *self._understand({}), None
        try:
            return *self._parse_file(), None
        except LaterFormatError:
            raise
        except ApplianceError as error:
            fault = str(error)
        try:
            return *self._understand(_read_tables(self._copy)), fault
        except LaterFormatError:
            raise
        except ApplianceError:
            raise DamagedError(f"{self.path} cannot be used: {fault}; {self.cure}") from None

    def _parse_file(self) -> tuple[Tables, T]:
        tables = _read_tables(self.path)
        while True:
            understood = self._understand(tables)  # First, since a later format may have given up a table.
            if not (loss := self._loss(tables)):
                return understood
            if (again := _read_tables(self.path)) == tables:  # Otherwise a writer came between the two reads.
                raise ApplianceError(loss)
            tables = again

    def _understand(self, tables: Tables) -> tuple[Tables, T]:
        tables = self.migrated(tables)
        return tables, self.interpret(tables)

    def _loss(self, tables: Tables) -> str | None:
        """Describe the loss if these tables lack a whole table of the last good copy, or all its records."""
        try:
            filled = [name for name, rows in _read_tables(self._copy).items() if rows]
        except ApplianceError:
            return None
        if filled and not any(tables.values()):
            return "it has lost all its records"
        lost = [name for name in filled if name not in tables and not self.may_lack(name)]
        return f"it has lost the table {', '.join(lost)}" if lost else None


def _read_tables(path: Path) -> Tables:
    try:
        with path.open("rb") as file:
            return check_tables(parse_json(file.read(MAX_FILE_BYTES + 1)))
    except PermissionError:
        raise  # The file is not at fault.
    except OSError as error:
        raise ApplianceError(str(error.strerror)) from None


def append_row(tables: Tables, table: str, row: dict[str, Any]) -> None:
    rows = tables.setdefault(table, {})
    rows[str(max(map(int, rows), default=0) + 1)] = row


def numbered(rows: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return {str(number): row for number, row in enumerate(rows, 1)}


def parse_json(content: bytes) -> Any:
    if len(content) > MAX_FILE_BYTES:
        raise ApplianceError(f"it is larger than {MAX_FILE_BYTES} bytes")
    try:
        return json.loads(content)  # Detects UTF-16 and a byte-order mark.
    except (ValueError, RecursionError) as error:
        raise ApplianceError(str(error)) from None


def check_tables(tables: object) -> Tables:
    if not isinstance(tables, dict) or not all(map(_is_table, tables.values())):
        raise ApplianceError("it does not hold tables of numbered records")
    return tables


def _is_table(table: object) -> bool:
    return isinstance(table, dict) and all(key.isdecimal() and isinstance(row, dict) for key, row in table.items())

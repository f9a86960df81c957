"""The migrations of settings.json, and of the settings in a backup.

They are applied in memory whenever the file is read, and reach the disk with its next atomic replacement.
"""

import copy
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings.data_directory import label
from appliance.settings.data_directory.migrations import Migration, due

_Tables = dict[str, dict[str, Any]]

TABLE = "migrations"  # One row for each migration that the file has had, under its number.
MIGRATIONS: list[Migration[_Tables]] = []


def migrated(tables: _Tables, path: Path) -> _Tables:
    """Return the tables with every due migration applied. `path` is the settings file that they are for.

    Raises LaterFormatError if they have had a migration whose result this version cannot use.
    """
    applied = {int(number): row.get("format") for number, row in tables.get(TABLE, {}).items()}
    for data_format in applied.values():
        if not isinstance(data_format, int):
            raise ApplianceError(f"a row of the table {TABLE} names no data format")
        label.check_format(data_format, Path(path.name))
    if not (waiting := due(MIGRATIONS, applied, label.FORMAT_VERSION)):
        return tables
    tables = copy.deepcopy(tables)
    for one in due(waiting, applied, label.directory_format(path.parent)):
        one.apply(tables)
        tables.setdefault(TABLE, {})[str(one.number)] = {"format": one.format}
    return tables

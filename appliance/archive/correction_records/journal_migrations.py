"""The migrations of records in the journal of corrections.

A record is never rewritten, since its copies on volumes must stay valid. Every migration is applied to it in memory
each time it is read, so each must leave a record that already has the new form as it is.
"""

from pathlib import Path
from typing import Any

from appliance.settings.data_directory import label
from appliance.settings.data_directory.migrations import Migration, due

MIGRATIONS: list[Migration[dict[str, Any]]] = []


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Return a stored record's fields in today's form.

    Raises LaterFormatError if its field `format` says that this version would misread it.
    """
    fields = dict(record)
    label.check_format(fields.pop("format", label.FIRST_FORMAT), Path("the record"))
    for one in due(MIGRATIONS, (), label.FORMAT_VERSION):
        one.apply(fields)
    return fields

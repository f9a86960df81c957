"""Store a PDU size under 4 KiB so that the first release, which refuses such a size, still reads the settings.

The size's own field gets that release's least, and the true size stands beside it in a field that it ignores.
"""

from collections.abc import Mapping
from typing import Any

_FIRST_LEAST = 4096
_FIELD = "small_pdu_bytes"


def to_row(row: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Return a row of the settings file as it is stored. `key` is the field with its PDU size."""
    stored = {name: value for name, value in row.items() if name != _FIELD}
    size = row[key]
    return stored | {key: _FIRST_LEAST, _FIELD: size} if size and size < _FIRST_LEAST else stored


def size_in(row: Mapping[str, Any], key: str) -> Any:
    """Return a stored row's PDU size. One that the first release has set since takes precedence."""
    return row.get(_FIELD, _FIRST_LEAST) if row.get(key) == _FIRST_LEAST else row.get(key)

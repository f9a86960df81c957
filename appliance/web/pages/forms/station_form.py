"""Turn the form for changing a station into the arguments of `station edit`."""

from collections.abc import Collection

from appliance.errors import ApplianceError

_WHEN_EMPTY = {"rights": "default"} | dict.fromkeys(
    ("port", "max_pdu_bytes", "charset", "worklist_charset", "notify", "query_model"), "none"
)


def edit_arguments(values: dict[str, object], changed: Collection[str]) -> dict[str, object]:
    """Name only the fields that were changed, so that the command leaves the others alone."""
    if not changed:
        raise ApplianceError("nothing has been changed")
    arguments = {key: values[key] for key in ("ae_title", "host")}
    for key in changed:
        arguments[key] = values[key] or _WHEN_EMPTY.get(key)
        if f"no_{key}" in values:
            arguments[f"no_{key}"] = key == "restrict" or not values[key]
    return arguments

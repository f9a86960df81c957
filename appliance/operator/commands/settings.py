"""Read and change settings."""

from dataclasses import asdict

from appliance.operator.table import Site, argument, command
from appliance.settings.values import MEANINGS, Settings


@command(
    "set",
    argument("key", "the setting's name", metavar="KEY"),
    argument("value", "its new value; `none` empties a list", metavar="VALUE"),
)
def set_setting(site: Site, key: str, value: str) -> dict[str, object]:
    """Change a setting. A running service follows at once."""
    result = {key: site.settings.set(key, value)}
    if key == "extra_query_keys":
        result["note"] = "run `reindex` to apply this to the images that are already stored"
    return result


@command("settings", argument("--explain", "add each setting's default and meaning", action="store_true"))
def settings(site: Site, explain: bool) -> object:
    """Show every setting."""
    values, defaults = asdict(site.settings.load().settings), asdict(Settings())
    if not explain:
        return values
    return [
        {"setting": key, "value": value, "default": defaults[key], "meaning": MEANINGS[key]}
        for key, value in values.items()
    ]

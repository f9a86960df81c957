"""Read and change settings."""

from dataclasses import asdict, replace

from appliance import confirmation
from appliance.daemon.listeners.web_state import given_ports
from appliance.operator.context import CommandContext
from appliance.operator.effects.expiry import confirm_expiry
from appliance.operator.table import CONFIRM, Access, argument, command
from appliance.settings.tables import DamagedError
from appliance.settings.values import MACHINE_WIDE, MEANINGS, Settings, parse_setting


@command(
    "set",
    argument("key", "the setting's name", metavar="KEY", suggest=lambda context: MEANINGS),
    argument("value", "its new value; `none` empties it", metavar="VALUE"),
    CONFIRM,
    examples=["ae_title ARCHIVE1", "mail_to pacs@example.org,it@example.org"],
)
def set_setting(context: CommandContext, key: str, value: str, confirm: str = "") -> dict[str, object]:
    """Change a setting. A running service follows at once."""
    parsed, before, notes = parse_setting(key, value), context.settings.load(), list[str]()
    if key in ("retention", "extra_query_keys"):  # With a key, a rule that could not be tested comes into force.
        proposed = replace(before, settings=replace(before.settings, **{key: parsed}))
        notes += filter(None, [confirm_expiry(context, confirm, proposed)])
    given = given_ports(context.directory) if key.endswith("_port") else None
    notes += context.settings.change_settings({key: parsed}, given)
    if key in ("extra_query_keys", "patient_identity"):
        notes.append("run `reindex` to apply this to the images that are already stored")
    elif key == "extra_port" and given and parsed in given.plain:
        notes.append("`serve` has that port already")
    elif key in MACHINE_WIDE and len(before.titles) > 1:
        notes.append("this holds for every partition")
    return {key: parsed} | ({"note": "; ".join(notes)} if notes else {})


@command(
    "settings",
    argument("--explain", "add each setting's default and meaning", action="store_true"),
    access=Access.READ,
    examples=["--explain"],
)
def settings(context: CommandContext, explain: bool) -> object:
    """Show every setting."""
    context.settings.warn_of_faults()
    values, defaults = asdict(context.settings.load().settings), asdict(Settings())
    if not explain:
        return values
    return [
        {"setting": key, "value": value, "default": defaults[key], "meaning": MEANINGS[key]}
        for key, value in values.items()
    ]


@command("settings repair", CONFIRM, examples=[""])
def settings_repair(context: CommandContext, confirm: str) -> str:
    """Put the last good copy in the place of a damaged settings file."""
    try:
        if not context.settings.fault():
            faults = "; ".join(map(str, context.settings.faults()))
            return f"The settings file needs no repair, but {faults}." if faults else "The settings file is sound."
        context.settings.replace(context.settings.tables())
    except DamagedError:
        confirmation.require(confirm, "use defaults", "there is no good copy, so all settings and stations are lost")
        context.settings.replace({})
    return "The settings file is sound again."

"""Check a backup's settings, and ask for confirmation, before they are restored."""

from dataclasses import replace

from appliance import confirmation
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.effects.expiry import Forecast, forecast
from appliance.settings.configuration import Configuration
from appliance.settings.tables import DamagedError, Tables
from appliance.settings.validation import Cause

_WORDS = "restore"
_NEVER_WRITTEN = (Cause.KEYWORD, Cause.STATION_TWICE)  # No version's commands bring these about.


def present(context: CommandContext) -> dict[str, Configuration]:
    """Every partition's configuration by name, or none if the settings cannot be read."""
    try:
        return context.settings.partitions(context.settings.tables())
    except DamagedError:
        return {}


def check(context: CommandContext, tables: Tables) -> None:
    """Refuse a backup that has been edited so that its meaning is unclear."""
    for fault in context.settings.preview_restore(tables).faults:
        if fault.cause in _NEVER_WRITTEN:
            raise ApplianceError(str(fault))


def forecast_restore(context: CommandContext, tables: Tables) -> Forecast:
    """What retention would delete after a restore of these tables, also in a removed partition that comes back."""
    before, going = present(context), Forecast()
    for name, proposed in context.settings.preview_restore(tables).partitions.items():
        if name in before or (context.directory.online / "partitions" / name).exists():
            going += forecast(replace(context, partition=name), before.get(name), proposed)
    return going


def confirm_restore(context: CommandContext, tables: Tables, confirm: str, consequence: str) -> list[str]:
    """Require the word `restore`, and show what retention would then delete. Returns notes for the result."""
    going = forecast_restore(context, tables)
    if not going:
        confirmation.require(confirm, _WORDS, consequence)
        return []
    consequence = f"{consequence}, and {going.consequence}"
    confirmation.require(confirm, _WORDS, consequence, **going.scope)
    if confirm.split() == [_WORDS]:  # Typed in advance, by someone who may not have seen the studies.
        context.confirm_if_attended("", _WORDS, consequence, **going.scope)
    return [going.note]

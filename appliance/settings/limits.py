"""Check and adjust settings that limit each other.

The low water mark may not be above the high one, and `reserved_associations` must be below both `max_associations` and
`moves_at_once`.
"""

from collections.abc import Collection, Iterator

from appliance.settings.values import Settings

_HIGH, _LOW, _RESERVED = "high_water_percent", "low_water_percent", "reserved_associations"
_TOTALS = ("max_associations", "moves_at_once")
_LARGEST_TOTAL = 256


def conflicts(settings: Settings) -> Iterator[str]:
    if settings.low_water_percent > settings.high_water_percent:
        yield f"{_LOW} ({settings.low_water_percent}) is above {_HIGH} ({settings.high_water_percent})"
    for name in _TOTALS:
        if settings.reserved_associations >= (total := getattr(settings, name)):
            yield f"{_RESERVED} ({settings.reserved_associations}) is not below {name} ({total})"


def followers(before: Settings, after: Settings, named: Collection[str]) -> dict[str, int]:
    """Return new values for the settings that conflict with the `named` ones, so that changes work in any order."""
    found: dict[str, int] = {}
    if after.low_water_percent > after.high_water_percent and (_LOW in named) != (_HIGH in named):
        found |= {_HIGH: after.low_water_percent} if _LOW in named else {_LOW: after.high_water_percent}
    reserved = after.reserved_associations
    for name in (name for name in _TOTALS if getattr(after, name) <= reserved):
        if _RESERVED in named and name not in named:
            # Ordinary callers keep as many as they had.
            ordinary = max(getattr(before, name) - before.reserved_associations, 1)
            found[name] = min(reserved + ordinary, _LARGEST_TOTAL)
        elif name in named and _RESERVED not in named:
            found[_RESERVED] = min(getattr(after, total) for total in _TOTALS) - 1
    return found


def in_effect(settings: Settings) -> dict[str, int]:
    """Return the values that the service uses in place of settings that conflict."""
    return followers(settings, settings, (_HIGH, *_TOTALS))

"""Estimate when a migration will end."""

from datetime import datetime, timedelta

from appliance.settings.rules.routes import seconds_until_open

_DAY_S = 86_400
_LONGEST = timedelta(days=36_500)


def finish(now: datetime, work_s: float, hours: str) -> datetime:
    """Return the time at which `work_s` seconds of work end, if work goes on only within `hours` of each day."""
    if not hours:
        return now + timedelta(seconds=min(work_s, _LONGEST.total_seconds()))
    closed_hours = "-".join(reversed(hours.split("-")))
    start = now + timedelta(seconds=seconds_until_open(hours, now.time()))
    first_s = seconds_until_open(closed_hours, start.time())
    if work_s <= first_s:
        return start + timedelta(seconds=work_s)
    closed_s = seconds_until_open(hours, (start + timedelta(seconds=first_s)).time())
    breaks = -((first_s - work_s) // (_DAY_S - closed_s))
    return finish(start, work_s + breaks * closed_s, "")

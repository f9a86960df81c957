"""The `trends` command: the space in use by day, and the arrivals by hour and by sender."""

import time
from collections import Counter
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

from appliance.deferred import deferred_imports
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, command
from appliance.system.archive_disk import space

with deferred_imports():
    from appliance.archive.tiers import study_states

_HOURS, _HOUR_S = 24, 3600


def _brief(trends: dict[str, list[dict[str, Any]]]) -> object:
    return trends | {
        "days": [one for one in trends["days"] if one["online_mb"] or one["nearline_mb"]],
        "hours": [one for one in trends["hours"] if one["instances"]],
    }


@command("trends", access=Access.READ, brief=_brief)
def trends(context: CommandContext) -> object:
    """Show the space in use on each of the last 28 days, and what has come in each of the last 24 hours."""
    today, volumes = date.today(), context.settings.load().volumes
    days = [today - timedelta(age) for age in reversed(range(space.WINDOW_DAYS))]
    online = _in_use([context.directory.growth], days)
    nearline = _in_use([context.directory.volume_growth(one.id) for one in volumes if not one.offline], days)
    rows = [{"day": str(day), "online_mb": online.get(day), "nearline_mb": nearline.get(day)} for day in days]
    return {"days": rows, **_arrivals(context)}


def _in_use(records: list[Path], days: list[date]) -> Counter[date]:
    """Return the megabytes in use on each day, summed over the disks whose growth records are given.

    A disk that was not measured on a day counts with its previous value.
    """
    total = Counter[date]()
    for noted in (space.used_mb(path, days[-1]) for path in records):
        last = None
        for day in days:
            if (last := noted.get(day, last)) is not None:
                total[day] += last
    return total


def _arrivals(context: CommandContext) -> dict[str, list[dict[str, Any]]]:
    start = datetime.now().replace(minute=0, second=0, microsecond=0).timestamp() - (_HOURS - 1) * _HOUR_S
    hours: list[dict[str, Any]] = [
        {"start": time.strftime("%F %R", time.localtime(start + at * _HOUR_S)), "instances": 0, "bytes": 0}
        for at in range(_HOURS)
    ]
    senders: dict[str, dict[str, Any]] = {}
    with context.volume() as volume, volume.partition().reading() as db:
        for one in study_states.arrivals(db, start):
            sender = senders.setdefault(one.source, {"ae_title": one.source, "instances": 0, "bytes": 0})
            for row in (sender, hours[min(int(one.at - start) // _HOUR_S, _HOURS - 1)]):
                row["instances"] += one.instances
                row["bytes"] += one.bytes
    return {"hours": hours, "senders": sorted(senders.values(), key=lambda one: -one["bytes"])}

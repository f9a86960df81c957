"""Track the data disk's free space day by day, and estimate the days until storage is refused."""

import json
import os
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory

WINDOW_DAYS = 28  # Whole weeks, since little is stored at weekends.


@dataclass(frozen=True)
class SpaceForecast:
    """The data disk's free and total space, and a forecast of when it will be full."""

    free_mb: int
    total_mb: int
    days_until_full: int | None


def data_file_system(directory: DataDirectory) -> os.statvfs_result:
    if not (os.path.ismount(directory.online.resolve()) or label.read_label(directory.online)):
        raise ApplianceError(f"no data disk is mounted at {directory.online}")
    return os.statvfs(directory.online)


def outlook(directory: DataDirectory, reserve_mb: int) -> SpaceForecast | None:
    try:
        stat = data_file_system(directory)
    except (ApplianceError, OSError):
        return None
    free_mb, total_mb = (blocks * stat.f_frsize >> 20 for blocks in (stat.f_bavail, stat.f_blocks))
    return SpaceForecast(
        free_mb, total_mb, days_until_full(directory.growth, date.today(), free_mb, total_mb, reserve_mb)
    )


def note_day(path: Path, today: date, free_mb: int, total_mb: int) -> None:
    days = _days(path, today, total_mb)
    if today not in days:
        record = {"total_mb": total_mb, "free_mb": {str(day): mb for day, mb in (days | {today: free_mb}).items()}}
        durable.write_file(path, json.dumps(record).encode())


def days_until_full(path: Path, today: date, free_mb: int, total_mb: int, reserve_mb: int) -> int | None:
    """Estimate the days until only the reserve is free, at the recent rate of growth.

    None until there is an earlier day to compare with, and while the disk is not filling.
    """
    days = _days(path, today, total_mb)
    first = min(days, default=today)
    if first == today or days[first] <= free_mb:
        return None
    return max(free_mb - reserve_mb, 0) * (today - first).days // (days[first] - free_mb)


def used_mb(path: Path, today: date) -> dict[date, int]:
    total_mb, days = _record(path, today)
    return {day: total_mb - free_mb for day, free_mb in days.items()}


def _days(path: Path, today: date, total_mb: int) -> dict[date, int]:
    noted_mb, days = _record(path, today)
    return days if noted_mb == total_mb else {}  # Another disk, or one that has grown.


def _record(path: Path, today: date) -> tuple[int, dict[date, int]]:
    try:
        record = json.loads(path.read_bytes())
        days = {date.fromisoformat(day): int(mb) for day, mb in record["free_mb"].items()}
        total_mb = int(record["total_mb"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return 0, {}
    return total_mb, {day: mb for day, mb in days.items() if 0 <= (today - day).days <= WINDOW_DAYS}

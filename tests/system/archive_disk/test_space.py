from datetime import date, timedelta

from appliance.system.archive_disk.space import days_until_full, note_day


def test_the_days_until_full_follow_the_last_four_weeks(tmp_path):
    path, day, free_mb = tmp_path / "growth.json", date(2026, 1, 1), 100_000
    note_day(path, day, free_mb, 200_000)
    assert days_until_full(path, day, free_mb - 50, 200_000, 500) is None
    for daily_mb in [10] * 40 + [100] * 28:
        day, free_mb = day + timedelta(1), free_mb - daily_mb
        note_day(path, day, free_mb, 200_000)
    assert days_until_full(path, day, free_mb, 200_000, 500) == (free_mb - 500) // 100
    assert days_until_full(path, day, 150_000, 200_000, 500) is None
    assert days_until_full(path, day, free_mb, 400_000, 500) is None  # Another disk.

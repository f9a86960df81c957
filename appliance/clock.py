"""Read and set the machine's clock, and tell whether it is synchronised."""

import ctypes
import re
import time
from datetime import datetime
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import run

_TIME_ERROR = 5  # adjtimex(2)
_TIMEX_BYTES = 256  # More than struct timex takes. All zeros asks for no change.


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


def follow_zone() -> None:
    """Make this process use the current time zone. The C library reads it only once unless told to look again."""
    time.tzset()


def is_synchronised() -> bool | None:
    """Whether the NTP daemon, whichever runs, has told the kernel that the clock is right. None if we may not ask."""
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return None if state < 0 else bool(state != _TIME_ERROR)


def parse_moment(text: str) -> datetime:
    """Parse a local date and time, such as 2026-12-21 14:30.

    Only the ISO order is taken, since 01/02 is January in one country and February in the next.
    """
    try:
        if not re.fullmatch(r"20[0-9]{2}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}(:[0-9]{2})?", text.strip()):
            raise ValueError("write it as 2026-12-21 14:30")
        return datetime.fromisoformat(text.strip()).astimezone()
    except ValueError as error:
        raise ApplianceError(f"'{text}' is not a time: {error}") from None


def set_clock(seconds: float) -> None:
    """Set the kernel's clock and, through systemd, the one with the battery."""
    run("systemctl", "stop", "systemd-timesyncd.service")  # timedated refuses while it runs.
    try:
        run("timedatectl", "set-time", f"@{seconds:.0f}")
        # At boot, timesyncd would move the clock forward to the time at which it last touched this.
        Path("/var/lib/systemd/timesync/clock").unlink(missing_ok=True)
    finally:
        run("systemctl", "start", "systemd-timesyncd.service")

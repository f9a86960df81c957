"""The machine's services, through systemd."""

from collections.abc import Iterator
from contextlib import contextmanager

from appliance.system.programs import run, run_json

ARCHIVE = "appliance-serve.service"


@contextmanager
def archive_stopped() -> Iterator[None]:
    run("systemctl", "stop", ARCHIVE)
    try:
        yield
    finally:
        run("systemctl", "start", "--no-block", ARCHIVE)


def archive_state() -> str:
    return run("systemctl", "show", "--value", "--property=SubState", ARCHIVE).strip()


def archive_restarts() -> int:
    """How often the archive has crashed or hung since it was last started on purpose."""
    return int(run("systemctl", "show", "--value", "--property=NRestarts", ARCHIVE))


def overall_state() -> str:
    return run("systemctl", "is-system-running", ok=(0, 1)).strip()


def failed_units() -> list[str]:
    return [row["unit"] for row in run_json("systemctl", "list-units", "--failed", "--output=json")]


def reboot() -> None:
    run("systemctl", "--no-block", "reboot")


def power_off() -> None:
    run("systemctl", "--no-block", "poweroff")


def is_active(unit: str) -> bool:
    return run("systemctl", "is-active", unit, ok=(0, 3, 4)).strip() == "active"


def restart_if_running(unit: str) -> None:
    run("systemctl", "--no-block", "try-restart", unit)

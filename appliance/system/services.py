"""Start, stop and query the machine's services through systemd, and reboot or power it off."""

from collections.abc import Iterator
from contextlib import contextmanager

from appliance.programs import run, run_json
from appliance.settings.file import SettingsFile
from appliance.workers import Worker

ARCHIVE = "appliance-serve.service"
WEB = "appliance-web.service"
_POLL_S = 2


@contextmanager
def archive_stopped() -> Iterator[None]:
    run("systemctl", "stop", ARCHIVE, WEB)
    try:
        yield
    finally:
        run("systemctl", "start", "--no-block", ARCHIVE, WEB)  # The second ends at once if it is disabled.


def follow_web_port(settings: SettingsFile) -> None:
    """Run the web server while the setting names a port, and start it again when that changes."""
    running_on: int | None = None

    def follow() -> None:
        nonlocal running_on
        if (port := settings.settings_or_defaults().web_port) != running_on:
            run("systemctl", "--no-block", "stop" if not port else "restart" if running_on else "start", WEB)
            running_on = port

    Worker("starting the web server", follow, _POLL_S, longest_backoff_s=10).run()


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

"""The backend through which RAUC steers systemd-boot."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "rootfs/usr/lib/appliance/boot-entries"


def ask(entries: Path, request: str) -> str:
    environment = os.environ | {"BOOT_ENTRIES": str(entries)}
    return subprocess.check_output([SCRIPT, *request.split()], env=environment, text=True).strip()


@pytest.fixture
def installed(tmp_path: Path) -> Path:
    """Slot a is good, and b has just been written."""
    for request in ("set-primary a", "set-state a good", "set-state b bad", "set-primary b"):
        ask(tmp_path, request)
    return tmp_path


@pytest.mark.integration
def test_a_new_slot_gets_one_try(installed: Path) -> None:
    assert sorted(path.name for path in installed.iterdir()) == ["a.conf", "b+1.conf"]
    assert ask(installed, "get-primary") == "b"


@pytest.mark.integration
def test_a_slot_that_has_had_its_try_is_passed_over_until_it_is_marked_good(installed: Path) -> None:
    (installed / "b+1.conf").rename(installed / "b+0-1.conf")
    assert (ask(installed, "get-state b"), ask(installed, "get-primary")) == ("bad", "a")
    ask(installed, "set-state b good")
    assert (ask(installed, "get-state b"), ask(installed, "get-primary")) == ("good", "b")


@pytest.mark.integration
def test_the_earlier_slot_can_be_put_first_again(installed: Path) -> None:
    ask(installed, "set-state b good")
    ask(installed, "set-primary a")
    assert ask(installed, "get-primary") == "a"
    assert (installed / "a+1.conf").exists()

"""Install signed updates in the other root slot, and roll them back.

RAUC checks and writes an update; systemd-boot counts the tries to boot it.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from platform import freedesktop_os_release
from typing import Any

from appliance.errors import ApplianceError, printable
from appliance.programs import run, run_json
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import slot_format
from appliance.system.storage import service_volume

log = logging.getLogger(__name__)


class State(StrEnum):
    GOOD = "good"
    NEXT = "starts at the next boot"
    ON_TRIAL = "on trial"
    FAILED = "failed"
    EMPTY = "empty"


@dataclass(frozen=True)
class Slot:
    name: str
    running: bool
    state: State
    version: str


def is_appliance() -> bool:
    try:
        return freedesktop_os_release().get("IMAGE_ID") == "dicom-appliance"
    except OSError:
        return False


def running_version() -> str:
    return freedesktop_os_release()["IMAGE_VERSION"]


def slots() -> tuple[Slot, Slot]:
    """The running slot, then the other."""
    status = run_json("rauc", "status", "--detailed", "--output-format=json")
    found = [_slot(row, name == status["boot_primary"]) for entry in status["slots"] for name, row in entry.items()]
    running, other = sorted(found, key=lambda slot: not slot.running)
    return running, other


def failed_version() -> str | None:
    other = slots()[1]
    return other.version if other.state is State.FAILED else None


def install(file: str, data_format: int = label.FORMAT_VERSION) -> None:
    """Write a bundle to the other slot, unless its software could not use data of this format."""
    _refuse_during_trial(slots()[0])
    with _bundle(file) as path:
        try:
            manifest = run_json("rauc", "info", "--output-format=json-2", path)
        except ApplianceError as error:
            cure = "use a whole bundle that is signed with this appliance's update key"
            raise ApplianceError(f"{file} is refused ({error}); {cure}") from None
        check_data_format(manifest, data_format)
        log.warning("installing version %s", manifest["update"].get("version"))
        run("rauc", "install", path)


def check_data_format(manifest: Mapping[str, Any], data_format: int = label.FORMAT_VERSION) -> None:
    """Refuse a bundle whose software could not use data of this format."""
    offered = int(manifest.get("meta", {}).get("appliance", {}).get("data-format", 0))
    if offered < data_format:
        raise ApplianceError(
            f"this update knows data format {offered}, and the archive has format {data_format}; use a later one"
        )


def roll_back(data_format: int = label.FIRST_FORMAT) -> None:
    """Go back to the other slot, or call off a change of slots that is waiting for a restart."""
    running, other = slots()
    if other.state in (State.FAILED, State.EMPTY):
        raise ApplianceError(f"slot {other.name} holds no version that works; use `update install`")
    if running.state is State.ON_TRIAL:
        raise ApplianceError("this version is still on trial; `reboot` now brings back the earlier one")
    if other.state is State.NEXT:
        run("rauc", "status", "mark-active", "booted")
        run("rauc", "status", "mark-good", "booted")
    else:
        _refuse_later_data(other, data_format)
        run("rauc", "status", "mark-active", "other")


def raise_format_after_trial(directory: DataDirectory, lock: AbstractContextManager[object]) -> bool:
    """Raise the data to this version's format if no fallback and no rollback is to come. Return whether it has that.

    `lock` is the one that `install` and `roll_back` run under.
    """
    if label.directory_format(directory.path) >= label.FORMAT_VERSION:
        return True
    with lock:
        running, other = slots()
        # A trial without the data disk has not shown that this version can use it.
        if running.state is not State.GOOD or other.state is State.NEXT or not label.read_label(directory.online):
            return False
        log.warning("raising the data to format %d, which earlier versions cannot use", label.FORMAT_VERSION)
        directory.raise_format()
        return True


def _refuse_later_data(slot: Slot, needed: int) -> None:
    if (known := slot_format.of_slot(slot.name)) < needed:
        raise ApplianceError(
            f"slot {slot.name} ({slot.version}) knows data format {known}, and the archive has format {needed}; "
            "stay with this version, or use `update install` with one that knows it"
        )


def _refuse_during_trial(running: Slot) -> None:
    if running.state is State.ON_TRIAL:
        raise ApplianceError("this version is still on trial, and the other slot is its fallback; wait a few minutes")


def _slot(row: Mapping[str, Any], primary: bool) -> Slot:
    running, good = row["state"] == "booted", row["boot_status"] == "good"
    installed = row.get("slot_status", {}).get("bundle", {}).get("version")
    if running:
        return Slot(row["bootname"], True, State.GOOD if good else State.ON_TRIAL, running_version())
    if good:
        return Slot(row["bootname"], False, State.NEXT if primary else State.GOOD, installed or "as first written")
    return Slot(row["bootname"], False, State.FAILED if installed else State.EMPTY, installed or "")


@contextmanager
def _bundle(file: str) -> Iterator[Path]:
    if Path(file).is_absolute():
        yield Path(file)
        return
    with service_volume.mounted(service_volume.require()) as root:
        if not (path := service_volume.file_named(root, file)):
            bundles = printable(", ".join(sorted(path.name for path in root.glob("*.raucb")))) or "no update"
            raise ApplianceError(f"there is no {file} on the USB stick; it holds {bundles}")
        yield path

"""Read the disks' SMART health and wear, through smartctl."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.system.health.check import State

_DEADLINE_S = 30
# The NVMe health log's Critical Warning, by bit.
_NVME_WARNINGS = (
    (State.CRITICAL, "its spare blocks are running out"),
    (State.WARNING, "it is too hot or too cold"),
    (State.CRITICAL, "its reliability is degraded"),
    (State.CRITICAL, "it has turned read-only"),
    (State.CRITICAL, "its power-loss protection has failed"),
)
_ATA_COUNTS = {5: "reallocated", 197: "pending", 198: "uncorrectable"}
_OTHER_COUNTS = ("Host_Reads_GiB", "Read_Sectors_Tot_Ct", "Not_In_Use")  # What some disks keep under those numbers.
_ATA_TEMPERATURES = (190, 194)
_ATA_ENDURANCE_USED = (7, 8)  # The page and offset of the Percentage Used Endurance Indicator in Device Statistics.
# The normalised values of these count down from 100. Other numbers have the same names and other scales.
_COUNTDOWNS = ((177, "Wear_Leveling_Count"), (233, "Media_Wearout_Indicator"))
_LIFE_LEFT = re.compile(r"Life(time)?_?(Left|Remain)|Remaining_Life")
_LIFE_USED = re.compile(r"Life(time)?_Used")
_MOST_PERCENT_USED = 255


@dataclass(frozen=True)
class Disk:
    name: str
    serial: str
    state: State  # Critical means that the disk itself expects to fail.
    text: str
    wear_percent: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name} (serial {self.serial})" if self.serial else self.name


def read(root: Path) -> list[Disk]:
    blocks = sorted((root / "sys/block").glob("*"))
    return [_ask(root, block.name) for block in blocks if _is_fixed_disk(block)]


def disks_under(path: Path) -> set[str]:
    """Return the names of the disks that a file is on, through any partitions and arrays.

    Members that an array has dropped are left out.
    """
    number = path.stat().st_dev
    return set(_leaves(Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()))


def parse(name: str, report: Mapping[str, Any]) -> Disk:
    serial, passed = report.get("serial_number", ""), report.get("smart_status", {}).get("passed")
    attributes = report.get("ata_smart_attributes", {}).get("table", [])
    if nvme := report.get("nvme_smart_health_information_log"):
        faults = [fault for bit, fault in enumerate(_NVME_WARNINGS) if nvme["critical_warning"] >> bit & 1]
        faults += [(State.WARNING, f"{nvme['media_errors']} media errors")] if nvme.get("media_errors") else []
    else:
        faults = [(State.CRITICAL, "it predicts its own failure")] if passed is False else []
        faults += [fault for attribute in attributes for fault in _faults_of(attribute)]
        if defects := report.get("scsi_grown_defect_list"):
            faults.append((State.WARNING, f"{defects} grown defects"))
        if passed is None and not faults:
            messages = report.get("smartctl", {}).get("messages") or [{"string": "it reports no health"}]
            return Disk(name, serial, State.UNKNOWN, messages[0]["string"], _wear_percent(report))
    state = max((state for state, _ in faults), key=lambda state: state.rank, default=State.OK)
    return Disk(name, serial, state, ", ".join(text for _, text in faults) or "healthy", _wear_percent(report))


def _faults_of(attribute: Mapping[str, Any]) -> Iterator[tuple[State, str]]:
    """Judge an ATA attribute by its count of bad sectors, and by the threshold that the disk has for it."""
    number, name = attribute["id"], attribute.get("name", f"attribute {attribute['id']}")
    # Some makers keep other counts in the upper bytes.
    if number in _ATA_COUNTS and name not in _OTHER_COUNTS and (count := attribute["raw"]["value"] & 0xFFFF):
        yield State.WARNING, f"{count} {_ATA_COUNTS[number]} sectors"
    is_temperature = number in _ATA_TEMPERATURES
    if attribute.get("when_failed") == "now":
        # By smartctl(8), only a pre-failure attribute means that failure is imminent. The others tell of age.
        predicts_failure = attribute.get("flags", {}).get("prefailure") and not is_temperature
        yield State.CRITICAL if predicts_failure else State.WARNING, f"{name} is failing"
    elif attribute.get("when_failed") == "past" and not is_temperature:  # One hot day would be an alarm for good.
        yield State.WARNING, f"{name} has failed in the past"


def _wear_percent(report: Mapping[str, Any]) -> int | None:
    """Return how much of its rated endurance a flash disk has used. A standard's figure goes before a maker's."""
    statistics = {
        (page.get("number"), row.get("offset")): row.get("value")
        for page in report.get("ata_device_statistics", {}).get("pages", [])
        for row in (page or {}).get("table", [])
    }
    attributes = [] if report.get("rotation_rate") else report.get("ata_smart_attributes", {}).get("table", [])
    figures = (
        report.get("nvme_smart_health_information_log", {}).get("percentage_used"),
        report.get("scsi_percentage_used_endurance_indicator"),
        statistics.get(_ATA_ENDURANCE_USED),
        report.get("endurance_used", {}).get("current_percent"),  # Not in smartmontools 7.4 or earlier.
        max((wear for wear in map(_wear_by_attribute, attributes) if wear is not None), default=None),
    )
    return next((figure for figure in figures if figure is not None), None)


def _wear_by_attribute(attribute: Mapping[str, Any]) -> int | None:
    """Read an attribute that tells of wear. Makers number them as they like, so it goes by smartctl's name for it."""
    name, left, raw = attribute.get("name", ""), attribute.get("value"), attribute.get("raw", {}).get("value")
    if _LIFE_USED.search(name):
        return int(raw) if raw is not None and raw <= _MOST_PERCENT_USED else None
    if (attribute["id"], name) in _COUNTDOWNS or _LIFE_LEFT.search(name):
        return 100 - int(left) if left is not None and left <= 100 else None
    return None


def _ask(root: Path, name: str) -> Disk:
    rotational = root / "sys/block" / name / "queue/rotational"
    try:
        spins = rotational.exists() and rotational.read_text().strip() == "1"
        wanted = ["--info", "--health", "--attributes", *([] if spins else ["--log=ssd"])]
        # The exit status is a set of findings, which the report has too.
        report = run("smartctl", "--json", *wanted, root / "dev" / name, ok=range(256), deadline_s=_DEADLINE_S)
        return parse(name, json.loads(report))
    except (ApplianceError, OSError, ValueError) as error:
        return Disk(name, "", State.UNKNOWN, str(error))


def _is_fixed_disk(block: Path) -> bool:
    """Whether this is a SATA, SCSI or NVMe disk that is not on USB, and so can be asked for its health.

    Virtio disks have no health of their own, and many USB bridges hang when asked for it.
    """
    return block.name.startswith(("sd", "nvme")) and "/usb" not in str(block.resolve()) and (block / "dev").exists()


def _leaves(block: Path) -> Iterator[str]:
    if members := list(block.glob("slaves/*")):
        for member in members:
            state = block / f"md/dev-{member.name}/state"
            if not state.exists() or "in_sync" in state.read_text():
                yield from _leaves(member.resolve())
    elif block.exists():
        yield block.parent.name if (block / "partition").exists() else block.name

"""Read the disks' SMART health and wear, through smartctl."""

import json
import os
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
    wear = report.get("endurance_used", {}).get(
        "current_percent", report.get("scsi_percentage_used_endurance_indicator")
    )
    if nvme := report.get("nvme_smart_health_information_log"):
        faults = [fault for bit, fault in enumerate(_NVME_WARNINGS) if nvme["critical_warning"] >> bit & 1]
        faults += [(State.WARNING, f"{nvme['media_errors']} media errors")] if nvme.get("media_errors") else []
        wear = nvme.get("percentage_used")
    elif passed is None:
        messages = report.get("smartctl", {}).get("messages") or [{"string": "it reports no health"}]
        return Disk(name, serial, State.UNKNOWN, messages[0]["string"])
    else:
        faults = [] if passed else [(State.CRITICAL, "it predicts its own failure")]
        for row in report.get("ata_smart_attributes", {}).get("table", []):
            # Some makers keep other counts in the upper bytes.
            if row["id"] in _ATA_COUNTS and (count := row["raw"]["value"] & 0xFFFF):
                faults.append((State.WARNING, f"{count} {_ATA_COUNTS[row['id']]} sectors"))
        if defects := report.get("scsi_grown_defect_list"):
            faults.append((State.WARNING, f"{defects} grown defects"))
    state = max((state for state, _ in faults), key=lambda state: state.rank, default=State.OK)
    return Disk(name, serial, state, ", ".join(text for _, text in faults) or "healthy", wear)


def _ask(root: Path, name: str) -> Disk:
    try:
        # The exit status is a set of findings, which the report has too.
        command = ("smartctl", "--json", "--info", "--health", "--attributes", root / "dev" / name)
        return parse(name, json.loads(run(*command, ok=range(256), deadline_s=_DEADLINE_S)))
    except (ApplianceError, ValueError) as error:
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

"""The disk image: a partition table and its partitions, written without mounting anything."""

from dataclasses import dataclass
from pathlib import Path

from image.root import SLOT_MIB
from image.tree import run, run_in

MIB = 1 << 20


@dataclass(frozen=True)
class Partition:
    label: str
    kind: str
    start_mib: int
    size_mib: int

    @property
    def end_mib(self) -> int:
        return self.start_mib + self.size_mib


BOOT = Partition("appliance-boot", "uefi", 1, 256)
ROOT_A = Partition("appliance-root-a", "linux", BOOT.end_mib, SLOT_MIB)
ROOT_B = Partition("appliance-root-b", "linux", ROOT_A.end_mib, SLOT_MIB)
STATE = Partition("appliance-state", "linux", ROOT_B.end_mib, 2048)


def write_disk(tools: Path, boot_files: Path, root: Path, disk: Path) -> None:
    run("truncate", f"--size={STATE.end_mib + 1}M", disk)
    rows = [
        f"start={part.start_mib}MiB, size={part.size_mib}MiB, type={part.kind}, name={part.label}"
        for part in (BOOT, ROOT_A, ROOT_B, STATE)
    ]
    run_in(tools, "sfdisk", "--quiet", disk, stdin="\n".join(["label: gpt", *rows]))

    boot = disk.with_name("boot.vfat")
    run_in(tools, "mkfs.vfat", "-C", "-F", "32", "-n", "BOOT", boot, str(BOOT.size_mib * 1024))
    run_in(tools, "mcopy", "-s", "-i", boot, *boot_files.iterdir(), "::")
    _copy(boot, disk, BOOT)
    _copy(root, disk, ROOT_A)
    run_in(tools, "mkfs.ext4", "-q", "-E", f"offset={STATE.start_mib * MIB},nodiscard", disk, f"{STATE.size_mib}M")


def _copy(file: Path, disk: Path, partition: Partition) -> None:
    run("dd", f"if={file}", f"of={disk}", "bs=1M", f"seek={partition.start_mib}", "conv=notrunc,sparse")

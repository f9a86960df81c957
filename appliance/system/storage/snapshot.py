"""Mount an ext4 file system for reading, without writing to its disk.

After a power cut the last files are only in the journal, and even a read-only mount would replay that onto the disk.
So the mount is of a device-mapper snapshot, whose changes stay in memory.
"""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile

from appliance.programs import run
from appliance.system.storage import mounts
from appliance.system.storage.superblock import SECTOR_BYTES

_CHANGES_BYTES = 2 << 30  # Sparse, and larger than ext4's largest default journal.
_CHUNK_SECTORS = 8


@contextmanager
def mounted(disk: Path, offset_bytes: int, point: Path) -> Iterator[Path]:
    """Mount the file system that begins at this offset of the disk, for the length of the block."""
    with ExitStack() as undo:
        changes = undo.enter_context(NamedTemporaryFile(prefix="snapshot-", dir="/run"))
        changes.truncate(_CHANGES_BYTES)
        origin = _loop_device(undo, "--read-only", f"--offset={offset_bytes}", disk)
        store = _loop_device(undo, changes.name)
        sectors = int(Path("/sys/block", origin.name, "size").read_text())
        sectors -= sectors % (4096 // SECTOR_BYTES)
        name = f"snapshot-{secrets.token_hex(4)}"
        run("dmsetup", "create", name, "--table", f"0 {sectors} snapshot {origin} {store} N {_CHUNK_SECTORS}")
        undo.callback(run, "dmsetup", "remove", "--deferred", name)
        point.mkdir(exist_ok=True)
        mounts.mount("ext4", Path("/dev/mapper", name), point, "ro")
        undo.callback(mounts.unmount, point)
        yield point


def _loop_device(undo: ExitStack, *source: str | Path) -> Path:
    device = Path(run("losetup", "--find", "--show", *source).strip())
    undo.callback(run, "losetup", "--detach", device)  # The kernel waits for its last user.
    return device

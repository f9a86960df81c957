"""Which disk or NFS export carries each volume, and where it is mounted."""

import json
import logging
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from appliance import durable
from appliance.system.storage.disks import Device

log = logging.getLogger(__name__)

# It is root's, so the unprivileged service can neither steer a mount elsewhere nor write where nothing is mounted.
MOUNT_ROOT = Path("/run/volumes")


@dataclass(frozen=True)
class Attachment:
    """A volume's name, and the disk or NFS export that carries it."""

    name: str
    uuid: str = ""  # Of a disk's file system.
    export: str = ""  # HOST:/path

    @property
    def source(self) -> str:
        return self.export or f"the disk with UUID {self.uuid}"

    @property
    def mount_point(self) -> Path:
        return MOUNT_ROOT / self.name

    def make_mount_point(self) -> Path:
        with suppress(FileExistsError):
            self.mount_point.mkdir()
            self.mount_point.chmod(0o755)
        return self.mount_point

    def is_on(self, device: Device) -> bool:
        return not self.export and device.holds_volume and device.uuid == self.uuid


class Attachments:
    """The file that records every volume's disk or NFS export."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._lock = threading.Lock()

    def load(self) -> dict[str, Attachment]:
        try:
            return {row["name"]: Attachment(**row) for row in json.loads(self._file.read_bytes())}
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError, KeyError):
            log.error("%s is damaged; attach the volumes again", self._file)
            return {}

    def name_of(self, disk: Device) -> str | None:
        return next((one.name for one in self.load().values() if any(map(one.is_on, disk.walk()))), None)

    def put(self, name: str, attachment: Attachment | None) -> None:
        with self._lock:
            changed = self.load() | {name: attachment}
            durable.write_file(self._file, json.dumps([asdict(one) for one in changed.values() if one]).encode())

    def forget_all(self) -> None:
        durable.remove(self._file)

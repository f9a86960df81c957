"""The data directory: its format version and what lies where in it."""

import os
from dataclasses import dataclass
from pathlib import Path

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.data_directory import label


def default_path() -> Path:
    if configured := os.environ.get("APPLIANCE_DATA"):
        return Path(configured)
    if os.geteuid() == 0:
        return Path("/var/lib/appliance")
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "dicom-appliance"


@dataclass(frozen=True)
class DataDirectory:
    path: Path

    @classmethod
    def open(cls, path: Path) -> "DataDirectory":
        """Create the directory if it is new, and refuse one that a later version wrote."""
        directory = cls(path.absolute())
        try:
            if not (marker := directory.path / label.FORMAT_NAME).exists():
                directory._create(marker)
            label.check_format(label.directory_format(directory.path), directory.path)
        except OSError as error:
            raise ApplianceError(f"cannot use {path} for data: {error.strerror}; choose another with --data") from None
        return directory

    def data_format(self) -> int:
        """The format that software must know to use this directory and its data disk as they are."""
        return max(label.directory_format(self.path), label.disk_format(self.online) or label.FIRST_FORMAT)

    def raise_format(self) -> None:
        """Raise the data to this version's format, so that migrations that need it can run. There is no way back."""
        with durable.locked(self.path):
            if label.directory_format(self.path) < label.FORMAT_VERSION:
                durable.write_file(self.path / label.FORMAT_NAME, b"%d\n" % label.FORMAT_VERSION)

    @property
    def settings(self) -> Path:
        return self.path / "settings.json"

    @property
    def refusals(self) -> Path:
        return self.path / "refused.json"

    @property
    def growth(self) -> Path:
        return self.path / "growth.json"

    @property
    def hold(self) -> Path:
        """The file that closes the gate, so that storage is refused, while it exists. It contains the reason."""
        return self.path / "hold"

    @property
    def log(self) -> Path:
        """The log file of `serve` on a host. The appliance uses the systemd journal instead."""
        return self.path / "serve.log"

    @property
    def service(self) -> Path:
        """The folder for accounts, the audit log and alarms. On the appliance, `serve` cannot reach it."""
        return self.path / "service"

    @property
    def audit_queue(self) -> Path:
        """The queue of DICOM audit messages that wait for the collector. They name patients."""
        return self.path / "audit-queue"

    @property
    def serve_socket(self) -> Path:
        return self.path / "serve.sock"

    @property
    def web_socket(self) -> Path:
        return self.path / "web.sock"

    @property
    def serve_lock(self) -> Path:
        return self.path / "serve.lock"

    @property
    def online(self) -> Path:
        """The online volume: a plain directory, or the data disk's mount point."""
        return self.path / "online"

    @property
    def keys(self) -> Path:
        return self.path / "keys"

    @property
    def own_certificate(self) -> Path:
        """Our key, certificate and chain."""
        return self.keys / "own.pem"

    @property
    def trusted_certificates(self) -> Path:
        return self.keys / "trusted.pem"

    def volume_growth(self, volume: str) -> Path:
        return self.path / f"growth-{volume}.json"

    def volume_keys(self, volume: str) -> Path:
        return self.keys / f"{volume}.json"

    def volume_authority(self, volume: str) -> Path:
        return self.keys / f"{volume}.pem"

    def _create(self, marker: Path) -> None:
        if absent := unmounted_parent(self.path):
            raise ApplianceError(f"{self.path} belongs on the disk at {absent}, which is not mounted; mount it")
        durable.make_directory(self.path)
        with durable.locked(self.path):
            # An `online` that someone else made is a mount point, and is labelled only once it is mounted.
            if not os.path.lexists(self.online):
                staged = self.path / "online.new"
                durable.make_directory(staged)
                label.write_label(staged, label.FORMAT_VERSION)
                staged.rename(self.online)
            durable.write_file(marker, b"%d\n" % label.FORMAT_VERSION)


def unmounted_parent(path: Path, fstab: Path = Path("/etc/fstab")) -> Path | None:
    """The mount point at or above `path` that the system's table lists but that has nothing mounted on it."""
    try:
        rows = [line.split() for line in fstab.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    points = (Path(row[1].replace("\\040", " ")) for row in rows if len(row) > 3 and not row[0].startswith("#"))
    return next((point for point in points if path.resolve().is_relative_to(point) and not _is_mounted(point)), None)


def _is_mounted(point: Path) -> bool:
    # Unlike os.path.ismount, this sees bind mounts within one file system.
    listed = f" {str(point).replace(' ', chr(92) + '040')} "
    return os.path.ismount(point) or listed in Path("/proc/self/mounts").read_text(errors="replace")

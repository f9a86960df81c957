"""Set up a new appliance from a provisioning file, and reset an appliance to its factory settings."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from appliance import confirmation, durable
from appliance.access.accounts import Accounts
from appliance.access.tokens import Tokens
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.errors import ApplianceError
from appliance.programs import run
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system import provisioning, services
from appliance.system.network.trial import Network
from appliance.system.storage import service_volume
from appliance.system.storage.disks import Device
from appliance.system.volume_mounts.attachments import Attachments

log = logging.getLogger(__name__)


class Commissioning:
    def __init__(self, directory: DataDirectory, state: Path, network: Network, volumes: Attachments) -> None:
        self.problem = ""
        self._directory = directory
        self._network = network
        self._volumes = volumes
        self._provisioned = state / "provisioned"
        self._volume_read: Device | None = None

    def provision(self) -> None:
        """Apply the provisioning file, if there is one. A stick cannot take over an appliance that is in use."""
        if self._provisioned.exists() or Accounts(self._directory).load().accounts:
            return
        try:
            volume = service_volume.find()
            if volume != self._volume_read:
                self._volume_read, self.problem = volume, ""
                if volume:
                    self._apply(volume)
        except ApplianceError as error:
            self.problem = f"nothing was preset: {error}"
            log.error("%s", self.problem)

    def reset(self, confirm: str) -> None:
        """Forget all that the site has set, and restart. It touches neither the data disk nor a volume."""
        consequence = "this clears the settings, stations, network and accounts, and keeps the images"
        confirmation.require(confirm, "reset settings", consequence, objects=self._what_is_set())
        log.warning("factory reset")
        run("systemctl", "stop", services.ARCHIVE, services.WEB)
        self._network.forget()
        self._volumes.forget_all()
        SettingsFile(self._directory.settings).remove()
        durable.remove(self._directory.refusals)
        shutil.rmtree(self._directory.keys, ignore_errors=True)  # It follows no link that `serve` may have put there.
        Accounts(self._directory).remove()
        Tokens(self._directory).remove()
        durable.remove(self._provisioned)
        services.reboot()

    def _what_is_set(self) -> list[object]:
        """Return what a reset would clear. A damaged file is left out, since a reset is one cure for it."""
        found: list[object] = []
        with suppress(ApplianceError, OSError):
            found.append(SettingsFile(self._directory.settings).tables())
        with suppress(ApplianceError, OSError):
            found.append(sorted(Accounts(self._directory).load().accounts))
        return found

    def _apply(self, volume: Device) -> None:
        with service_volume.mounted(volume) as root:
            if not (file := service_volume.file_named(root, *provisioning.FILE_NAMES)):
                raise ApplianceError(f"the volume {service_volume.LABEL} has no {provisioning.FILE_NAMES[0]}")
            presets = provisioning.read(file)
        # The last step that can find fault with the file.
        self._network.adopt(presets.network.plan(self._network.ports))
        presets.store(self._directory)
        durable.write_file(self._provisioned, b"")
        log.info("applied the provisioning file")
        AuditLog(self._directory).record(ITSELF, "applied the provisioning file")

"""From a new appliance to a preset one, and back."""

import logging
from pathlib import Path

from appliance import durable
from appliance.errors import ApplianceError
from appliance.settings.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system import accounts, confirmation, network, provisioning, service_volume, services
from appliance.system.disks import Device
from appliance.system.programs import run

log = logging.getLogger(__name__)


class Commissioning:
    def __init__(self, directory: DataDirectory, state: Path) -> None:
        self.problem = ""
        self._directory = directory
        self._settings = SettingsFile(directory.settings)
        self._network = state / "network.json"
        self._provisioned = state / "provisioned"
        self._volume_read: Device | None = None

    def restore(self) -> None:
        network.apply(network.load(self._network))

    def provision(self) -> None:
        """Apply the provisioning file, if there is one. A stick cannot take over an appliance that is in use."""
        if self._provisioned.exists() or accounts.stored_password(self._settings):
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
        """Forget all that the site has set, and restart. Images are on the data disk, which this does not touch."""
        consequence = "this clears the settings, stations, network presets and password, and keeps the images"
        confirmation.require(confirm, "reset settings", consequence)
        log.warning("factory reset")
        run("systemctl", "stop", services.ARCHIVE)
        for file in (self._network, self._provisioned, self._directory.refusals, self._directory.settings):
            file.unlink(missing_ok=True)
            durable.sync_directory(file.parent)
        services.reboot()

    def _apply(self, volume: Device) -> None:
        with service_volume.mounted(volume) as root:
            if not (file := service_volume.file_named(root, *provisioning.FILE_NAMES)):
                raise ApplianceError(f"the volume {service_volume.LABEL} has no {provisioning.FILE_NAMES[0]}")
            presets = provisioning.read(file)
        network.apply(presets.network)  # The last step that can find fault with the file.
        network.save(presets.network, self._network)
        presets.store(self._settings)
        durable.write_file(self._provisioned, b"")
        log.info("applied the provisioning file")

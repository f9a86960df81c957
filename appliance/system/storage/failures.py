"""Remember failed operations on disks, so that they are not retried in a loop.

Writing to a disk raises a udev event even if it fails, and that event must not cause another try.
"""

from collections.abc import Callable, Sequence

from appliance.errors import ApplianceError
from appliance.system.storage.disks import Device


class Failures:
    def __init__(self) -> None:
        self._causes: dict[Device, str] = {}

    def keep_only(self, attached: Sequence[Device]) -> None:
        """Forget the failures of all but these devices, so that a changed or replugged disk gets a new try."""
        present = {part for disk in attached for part in disk.walk()}
        self._causes = {device: cause for device, cause in self._causes.items() if device in present}

    def once(self, device: Device, action: Callable[[], None]) -> None:
        if device not in self._causes:
            try:
                return action()
            except ApplianceError as error:
                self._causes[device] = str(error)
        raise ApplianceError(self._causes[device])

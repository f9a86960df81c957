"""A running appliance, reached only through its ports, its serial line and QMP."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from hw.bmc import Bmc
from hw.machine import HOST_ADDRESS, PEER_ADDRESS, Bus, Disk, Machine, overlay
from hw.panel import Panel
from hw.qmp import Qmp
from image import BUILD
from tests.support.terminal import Terminal
from tests.support.waiting import free_ports
from tests.vm.modality import Modality
from tests.vm.waiting import PATIENCE_S, until

IMAGE = BUILD / "appliance.raw"
SECURE_BOOT = BUILD / "secure-boot-vars.fd"
PROCESSORS = int(os.environ.get("GUEST_PROCESSORS") or Machine.processors)


class Guest:
    terminal: Terminal
    qmp: Qmp

    def __init__(
        self,
        directory: Path,
        *disks: Disk,
        bus: Bus = Bus.SATA,
        firmware: Path = SECURE_BOOT,
        servers: tuple[int, ...] = (),  # More ports of the host's loopback that it may call.
        **wiring,
    ) -> None:
        system = Disk("system", overlay(IMAGE, directory / "system.qcow2"), bus)
        dicom, alternative, peer = free_ports(3)
        wiring = {"processors": PROCESSORS} | wiring
        self.machine = Machine(directory, system, disks, {104: dicom, 4006: alternative}, (peer, *servers), **wiring)
        self.bmc = Bmc()
        self.machine.install_firmware(firmware)
        self.modality = Modality(dicom, peer)
        self._powered = ExitStack()

    def __enter__(self) -> "Guest":
        return self

    def __exit__(self, *_: object) -> None:
        self.cut_power()

    def power_on(self) -> None:
        line, log = self.machine.directory / "console.sock", self.machine.directory / "console.log"
        # The processor is held until we listen, so that nothing on the serial line is missed.
        command = [*self.machine.command(f"socket,path={line},server=on,wait=off"), "-S"]
        self._process = self._powered.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL))
        self._powered.callback(self._process.kill)
        self.terminal = Terminal(self._connect(line).detach(), log, PATIENCE_S)
        self._powered.callback(self.terminal.close)
        self.qmp = Qmp(self._connect(self.machine.qmp_socket))
        self._powered.callback(self.qmp.close)
        self.bmc.attach(self._powered.enter_context(self._connect(self.machine.bmc_socket)))
        self.qmp.execute("cont")

    def cut_power(self) -> None:
        """Killing QEMU loses all that the guest has not written to its disks."""
        self._powered.close()

    def press_power_button(self) -> None:
        self.qmp.execute("system_powerdown")
        self.wait_until_off("guest-shutdown")

    def commission(self) -> None:
        """Take a new appliance to where the modality may use it."""
        self.power_on()
        self.terminal.choose_password()
        self.admit_modality()
        self.wait_until_serving()

    def admit_modality(self) -> None:
        self.terminal.run(f"station add * {HOST_ADDRESS}")
        self.terminal.run(f"station add {Modality.RECEIVER} {PEER_ADDRESS} {self.modality.receiver_port}")

    def resume(self) -> None:
        """Wait out a boot."""
        self.terminal.log_in()
        self.wait_until_serving()

    def reboot(self) -> None:
        """In a new QEMU process: after several resets in one, QEMU 7 can hang before the kernel starts."""
        self.qmp.execute("set-action", {"reboot": "shutdown"})
        self.terminal.type("reboot")
        self.wait_until_off("guest-reset")
        self.power_on()
        self.terminal.expect("BdsDxe: starting")

    def wait_until_serving(self) -> None:
        until("the archive answers an echo", self.modality.echo)

    def wait_until_storing(self) -> None:
        self.wait_until_serving()
        until("the gate is open", lambda: self.terminal.run("status")["gate"] == "open")

    def disk_name(self, disk: Disk) -> str:
        """What the guest calls a disk, once it has seen it."""

        def names() -> list[str]:
            return [row["name"] for row in self.terminal.run("disk list")["disks"] if row["serial"] == disk.name]

        return until(f"{disk.name} is seen", names)[0]

    @contextmanager
    def plugged(self, disk: Disk) -> Iterator[None]:
        self.qmp.plug(disk)
        try:
            self.disk_name(disk)
            yield
        finally:
            self.qmp.pull(disk)

    def link(self, name: str) -> dict:
        return next((link for link in self.terminal.run("network show")["links"] if link["link"] == name), {})

    def alarm(self, name: str) -> dict | None:
        return next((alarm for alarm in self.terminal.run("alarm list") if alarm["id"] == name), None)

    @contextmanager
    def panel(self) -> Iterator[Panel]:
        """Plug the front panel in for a while."""
        with closing(Panel(self._connect(self.machine.panel_socket).detach())) as panel:
            yield panel

    def wait_until_off(self, reason: str) -> None:
        assert self.qmp.wait_for("SHUTDOWN")["reason"] == reason
        self._process.wait()
        self._powered.close()

    def _connect(self, path: Path) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)

        def connected() -> bool:
            assert self._process.poll() is None, "QEMU did not start"
            return connection.connect_ex(str(path)) == 0

        until("QEMU listens", connected, 0.05)
        connection.settimeout(PATIENCE_S)
        return connection

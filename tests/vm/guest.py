"""A running appliance, reached only through its ports, its serial line and QMP."""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hw.machine import HOST_ADDRESS, PEER_ADDRESS, Bus, Disk, Machine, overlay
from hw.qmp import Qmp
from image import BUILD
from tests.vm.modality import Modality
from tests.vm.terminal import Terminal
from tests.vm.waiting import PATIENCE_S, until

IMAGE = BUILD / "appliance.raw"
SECURE_BOOT = BUILD / "secure-boot-vars.fd"


class Guest:
    terminal: Terminal
    qmp: Qmp

    def __init__(self, directory: Path, *disks: Disk, bus: Bus = Bus.SATA, firmware: Path = SECURE_BOOT) -> None:
        system = Disk("system", overlay(IMAGE, directory / "system.qcow2"), bus)
        dicom, alternative, peer = free_ports(3)
        self.machine = Machine(directory, system, disks, {104: dicom, 4006: alternative}, (peer,))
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
        self.terminal = Terminal(self._connect(line), log)
        self._powered.callback(self.terminal.close)
        self.qmp = Qmp(self._connect(self.machine.qmp_socket))
        self._powered.callback(self.qmp.close)
        self.qmp.execute("cont")

    def cut_power(self) -> None:
        """Killing QEMU loses all that the guest has not written to its disks."""
        self._powered.close()

    def press_power_button(self) -> None:
        self.qmp.execute("system_powerdown")
        self._wait_until_off("guest-shutdown")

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
        self._wait_until_off("guest-reset")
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

    def _wait_until_off(self, reason: str) -> None:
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


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]

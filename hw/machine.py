"""The one description of the virtual server, and the QEMU command line that it stands for."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

QEMU = "qemu-system-x86_64"
FIRMWARE = Path("/usr/share/OVMF/OVMF_CODE_4M.secboot.fd")
FIRMWARE_VARIABLES = Path("/usr/share/OVMF/OVMF_VARS_4M.fd")  # With no keys, so Secure Boot is off.

HOST_ADDRESS = "10.0.2.2"  # Where the guest sees forwarded connections come from.
DHCP_ADDRESS = "10.0.2.15"
PEER_ADDRESS = "10.0.2.100"  # Where the guest finds the host's `peer_ports`.


class Bus(Enum):
    """How a disk is attached. SAS and USB disks can be plugged and pulled while the machine runs."""

    VIRTIO = "virtio-blk-pci"
    SATA = "ide-hd"
    SAS = "scsi-hd"
    NVME = "nvme"
    USB = "usb-storage"


@dataclass(frozen=True)
class Disk:
    name: str  # Also its serial number.
    file: Path
    bus: Bus = Bus.VIRTIO

    def backend(self) -> dict[str, object]:
        kind = "qcow2" if self.file.suffix == ".qcow2" else "raw"
        file = {"driver": "file", "node-name": f"{self.name}-file", "filename": str(self.file)}
        return {"driver": kind, "node-name": self.name, "file": file}

    def device(self) -> dict[str, object]:
        device: dict[str, object] = {"driver": self.bus.value, "id": self.name, "drive": self.name, "serial": self.name}
        if self.bus is Bus.SAS:
            device["bus"] = "sas.0"
        if self.bus is not Bus.NVME:
            # QEMU's default is to pause the guest on some errors, which no real disk does.
            device |= {"werror": "report", "rerror": "report"}
        return device


@dataclass(frozen=True)
class Fibre:
    """One end of an ATM link between two machines. The end that listens starts first."""

    port: int  # On the host's loopback.
    listens: bool


@dataclass(frozen=True)
class Machine:
    directory: Path  # Holds the firmware's variables and the sockets.
    system_disk: Disk
    disks: tuple[Disk, ...] = ()
    forwards: dict[int, int] = field(default_factory=dict)  # The guest's port to the port on the host's loopback.
    peer_ports: tuple[int, ...] = ()  # The only ports of the host's loopback that the guest can call.
    nics: tuple[str, ...] = ("e1000e", "virtio-net-pci")
    taps: tuple[str, ...] = ()  # More ports, each cabled to a tap device of the caller's own network namespace.
    fibre: Fibre | None = None
    processors: int = 2

    @property
    def variables(self) -> Path:
        return self.directory / "firmware-vars.fd"

    @property
    def qmp_socket(self) -> Path:
        return self.directory / "qmp.sock"

    @property
    def panel_socket(self) -> Path:
        return self.directory / "panel.sock"

    @property
    def bmc_socket(self) -> Path:
        return self.directory / "bmc.sock"

    def install_firmware(self, variables: Path) -> None:
        shutil.copyfile(variables, self.variables)

    def command(self, console: str) -> list[str]:
        """`console` is the QEMU character device, without an id, that the first serial port is wired to."""
        options = [
            ("-machine", "q35,smm=on"),
            *_processor(),
            ("-smp", str(self.processors)),
            ("-m", "2048"),
            ("-display", "none"),
            ("-device", "VGA"),
            ("-global", "driver=cfi.pflash01,property=secure,value=on"),
            ("-drive", f"if=pflash,format=raw,readonly=on,file={FIRMWARE}"),
            ("-drive", f"if=pflash,format=raw,file={self.variables}"),
            ("-qmp", f"unix:{self.qmp_socket},server=on,wait=off"),
            ("-chardev", f"{console},id=console"),
            ("-serial", "chardev:console"),
            ("-serial", f"unix:{self.panel_socket},server=on,wait=off"),
            ("-device", "i6300esb"),
            # The chipset has a watchdog too. Whichever the guest takes must be able to reset the machine.
            ("-global", "ICH9-LPC.noreboot=false"),
            ("-action", "watchdog=reset"),
            ("-chardev", f"socket,id=bmc-wire,path={self.bmc_socket},server=on,wait=off"),
            ("-device", "ipmi-bmc-extern,id=bmc,chardev=bmc-wire"),
            ("-device", "isa-ipmi-kcs,bmc=bmc,irq=0"),
            ("-device", "qemu-xhci"),
            ("-device", "virtio-scsi-pci,id=sas"),
            *self._disks(),
            *self._network(),
        ]
        return [QEMU, "-nodefaults", *(word for option in options for word in option)]

    def _disks(self) -> list[tuple[str, str]]:
        options = []
        for disk in (self.system_disk, *self.disks):
            device = disk.device() | ({"bootindex": 0} if disk is self.system_disk else {})
            options += [("-blockdev", json.dumps(disk.backend())), ("-device", json.dumps(device))]
        return options

    def _network(self) -> list[tuple[str, str]]:
        # restrict=on: the guest reaches nothing but what is listed here.
        first = [f"hostfwd=tcp:127.0.0.1:{host}-{DHCP_ADDRESS}:{guest}" for guest, host in self.forwards.items()]
        first += [f"guestfwd=tcp:{PEER_ADDRESS}:{port}-cmd:socat - TCP:127.0.0.1:{port}" for port in self.peer_ports]
        options = []
        for number, model in enumerate(self.nics):
            wiring = [f"net=10.0.{2 + number}.0/24", *(first if number == 0 else [])]
            options += [
                ("-netdev", ",".join([f"user,id=net{number},restrict=on", *wiring])),
                ("-device", f"{model},id=nic{number},netdev=net{number},romfile="),
            ]
        for tap in self.taps:
            options += [
                ("-netdev", f"tap,id={tap},ifname={tap},script=no,downscript=no"),
                ("-device", f"virtio-net-pci,id=nic-{tap},netdev={tap},romfile="),
            ]
        if self.fibre:
            # QEMU has no ATM card. The guest's xusbatm driver sends real AAL5 cells through this USB adapter.
            end = f"{'listen' if self.fibre.listens else 'connect'}=127.0.0.1:{self.fibre.port}"
            options += [("-netdev", f"socket,id=fibre,{end}"), ("-device", "usb-net,id=atm,netdev=fibre")]
        return options


def blank_disk(file: Path, size_mb: int) -> Path:
    with file.open("xb") as disk:
        disk.truncate(size_mb << 20)
    return file


def overlay(image: Path, file: Path) -> Path:
    """A disk that starts as a copy of the image, which stays as it is."""
    subprocess.run(["qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", image.resolve(), file], check=True)
    return file


def has_kvm() -> bool:
    """/dev/kvm can exist on a host that cannot run a guest with it."""
    flags = Path("/proc/cpuinfo").read_text()
    return bool(re.search(r"\b(vmx|svm)\b", flags)) and os.access("/dev/kvm", os.R_OK | os.W_OK)


def _processor() -> list[tuple[str, str]]:
    if has_kvm():
        return [("-accel", "kvm"), ("-cpu", "host")]
    # NumPy needs SSE 4.2. On an Intel model the kernel would also isolate page tables, which is slow to emulate.
    return [("-accel", "tcg"), ("-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt"), *_emulator_workaround()]


def _emulator_workaround() -> list[tuple[str, str]]:
    """Before version 8, an emulated CMPXCHG16B can leave junk in the flags, and the kernel's allocator then crashes.

    NumPy insists that the processor has the instruction, so the firmware tells only the kernel not to use it.
    """
    banner = subprocess.run([QEMU, "--version"], capture_output=True, text=True, check=True).stdout
    if not re.search(r"version [0-7]\.", banner):
        return []
    return [("-smbios", "type=11,value=io.systemd.stub.kernel-cmdline-extra=clearcpuid=cx16")]

"""A hospital's switch and servers, made of the host's kernel and dnsmasq in the tests' own network namespace."""

import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from image.tree import run

TAPS = ("tap0", "tap1")
SWITCH = "switch"
SERVER, SERVER6, LEASE, LEASE6 = "192.0.2.1", "2001:db8::1", "192.0.2.50", "2001:db8::50"
SECOND_SERVER, BROADCAST = "192.0.2.2", "192.0.2.255"
BEHIND_THE_ROUTER = "198.51.100.1"
_NTP_EPOCH_S = 2_208_988_800


@contextmanager
def network(directory: Path):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this needs the namespace of scripts/isolated"
    with ExitStack() as stack:
        run("ip", "link", "add", "name", SWITCH, "type", "bridge")
        stack.callback(run, "ip", "link", "delete", SWITCH)
        for tap in TAPS:
            run("ip", "tuntap", "add", tap, "mode", "tap")
            stack.callback(run, "ip", "link", "delete", tap)
            run("ip", "link", "set", tap, "mtu", "9000", "master", SWITCH, "up")
        run("ip", "address", "add", f"{SERVER}/24", "dev", SWITCH)
        run("ip", "address", "add", f"{BEHIND_THE_ROUTER}/32", "dev", SWITCH)
        run("ip", "address", "add", f"{SERVER6}/64", "dev", SWITCH, "nodad")
        run("ip", "link", "set", SWITCH, "up")
        with _dnsmasq(
            f"--dhcp-range={LEASE},{LEASE} --dhcp-leasefile={directory}/leases",
            f"--dhcp-option=option:router --dhcp-option=option:ntp-server,{SERVER} --host-record=ct1.example,{SERVER}",
            f"--host-record=ris.hospital.local,{SERVER}",
        ):
            yield


def ipv6_router(directory: Path):
    """It announces the prefix, and leases an address in it too."""
    return _dnsmasq(f"--port=0 --enable-ra --dhcp-range={LEASE6},{LEASE6},slaac --dhcp-leasefile={directory}/leases6")


@contextmanager
def second_name_server(name: str, address: str):
    """One that DHCP does not name, and that knows only this name."""
    run("ip", "address", "add", f"{SECOND_SERVER}/24", "dev", SWITCH)
    try:
        with _dnsmasq(f"--host-record={name},{address}", on=f"--listen-address={SECOND_SERVER}"):
            yield
    finally:
        run("ip", "address", "delete", f"{SECOND_SERVER}/24", "dev", SWITCH)


@contextmanager
def _dnsmasq(*options: str, on: str = f"--interface={SWITCH}"):
    usual = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --no-ping --bind-interfaces --except-interface=lo"
    with subprocess.Popen(["dnsmasq", on, *" ".join([usual, *options]).split()]) as server:
        try:
            yield
        finally:
            server.terminate()


@contextmanager
def time_server(address: str, offset_s: int):
    """SNTP, RFC 4330, with a clock that is ahead of ours."""

    def serve():
        with suppress(OSError):
            while (asked := sock.recvfrom(512))[0]:
                now = struct.pack(">Q", int((time.time() + offset_s + _NTP_EPOCH_S) * 2**32))
                sock.sendto(
                    struct.pack(">BBbb8x4s", 0x24, 1, 4, -20, b"TEST") + now + asked[0][40:48] + now * 2, asked[1]
                )

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind((address, 123))
        threading.Thread(target=serve, daemon=True).start()
        yield


def announce_time_server() -> None:
    """Send one NTP broadcast from SERVER."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.bind((SERVER, 0))
        sock.sendto(struct.pack(">BB46x", 0x25, 1), (BROADCAST, 123))


@contextmanager
def vlan_tags():
    """Gives a function that waits for the next tagged frame from a guest, and returns its tag."""

    def next_tag():
        while True:
            _, notes, _, _ = sniffer.recvmsg(64, 64)
            status, *_, tag, _ = struct.unpack("IIIHHHH", notes[0][2])
            if status & 0x10:  # TP_STATUS_VLAN_VALID: the kernel has taken the tag out of the frame.
                return tag & 0xFFF

    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as sniffer:
        sniffer.setsockopt(263, 8, 1)  # PACKET_AUXDATA
        sniffer.bind((SWITCH, 0))
        sniffer.settimeout(120)
        yield next_tag

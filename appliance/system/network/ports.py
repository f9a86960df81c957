"""Lasting names for the Ethernet ports. The kernel's own names change when a card is added or moved."""

import itertools
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from appliance import durable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Port:
    mac: str  # As burnt in; a bond changes the one in use.
    slot: str  # Its place on the bus.
    device: str = ""  # The kernel's name, while the port is there.


def assign(known: Mapping[str, Port], present: Sequence[Port]) -> dict[str, Port]:
    """Give each Ethernet port its lasting name, such as lan1.

    A port keeps its name wherever it moves, and a new card in the place of one that has gone takes its name.
    """
    by_mac = {port.mac: port for port in present}
    named = {name: by_mac.pop(port.mac, Port(port.mac, port.slot)) for name, port in known.items()}
    for port in sorted(by_mac.values(), key=lambda port: (port.slot, port.mac)):
        vacant = (name for name, old in named.items() if not old.device and old.slot == port.slot)
        unused = (f"lan{number}" for number in itertools.count(1) if f"lan{number}" not in named)
        named[next(itertools.chain(vacant, unused))] = port
    return named


def remembered(file: Path, present: Sequence[Port]) -> dict[str, Port]:
    """Name the ports, and keep the names for the next boot."""
    try:
        records = json.loads(file.read_bytes())
        known = {name: Port(mac, slot) for name, (mac, slot) in records.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        records, known = {}, {}
    named = assign(known, present)
    if (fresh := {name: [port.mac, port.slot] for name, port in named.items()}) != records:
        try:
            durable.write_file(file, json.dumps(fresh).encode())
        except OSError as error:
            log.error("the names of the ports cannot be kept: %s", error.strerror)
    return named

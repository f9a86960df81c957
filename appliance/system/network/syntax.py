"""Turn what an engineer types about a network into values. Each function raises ValueError with what it expected."""

import ipaddress
import re
import zoneinfo
from collections.abc import Callable

from appliance.settings import parsing

DHCP4, DHCP6 = "dhcp", "dhcp6"
NO_ADDRESS, OFF = "none", "off"
AUTO = "auto"
SPEEDS = (AUTO, "10half", "10full", "100half", "100full", "1000full")
MAX_VLAN = 4094

mtu = parsing.whole_number(576, 9216)
vlan_id = parsing.whole_number(1, MAX_VLAN)
speed = parsing.one_of(*SPEEDS)


def link_name(text: str) -> str:
    name = text.strip().lower()
    match = re.fullmatch(r"(?:lan|bond)[1-9][0-9]{0,2}(?:\.([1-9][0-9]{0,3}))?", name)
    if not match or int(match[1] or 1) > MAX_VLAN:
        raise ValueError("expected a name from `network show`, such as lan1, bond1 or lan1.20")
    return name


def own_address(text: str) -> str:
    """An address with its prefix length, or with a dotted netmask."""
    address, slash, mask = text.strip().partition("/")
    address = parsing.ip_address(address)
    if not slash:
        raise ValueError(f"it must have the form {address}/{64 if ':' in address else 24}, with the prefix length")
    try:
        own = ipaddress.ip_interface(f"{address}/{mask}")
    except ValueError:
        raise ValueError(f"{mask} is neither a prefix length nor a netmask") from None
    # ipaddress would read 0.0.0.255 as the mask turned over.
    if not own.network.prefixlen or mask.startswith("0."):
        raise ValueError(f"{mask} is not a usable netmask")
    if own.ip.is_multicast or own.ip.is_loopback or own.ip.is_unspecified or (own.version == 4 and own.ip.is_reserved):
        raise ValueError("that is not an address which a machine can have")
    ends = (own.network.network_address, own.network.broadcast_address)
    if own.version == 4 and own.network.num_addresses > 2 and own.ip in ends:
        raise ValueError(f"that is the first or last address of {own.network}, which no machine can have")
    return str(own)


def addressing(text: str) -> str:
    word = text.strip().lower()
    if word in (DHCP4, DHCP6, NO_ADDRESS, OFF):
        return word
    if word.isalpha():
        raise ValueError(f"expected an address such as 10.1.2.3/24, or {DHCP4}, {DHCP6}, {NO_ADDRESS} or {OFF}")
    return own_address(word)


def network(text: str) -> str:
    address, _, mask = text.strip().partition("/")
    try:
        found = ipaddress.ip_interface(f"{parsing.ip_address(address)}/{mask}" if mask else parsing.ip_address(address))
    except ValueError:
        raise ValueError("expected a network such as 10.5.0.0/16") from None
    if found.ip != found.network.network_address:
        raise ValueError(f"that is an address inside a network; did you mean {found.network}?")
    return str(found.network)


def servers(parse: Callable[[str], str]) -> Callable[[str], tuple[str, ...]]:
    """Make a parser for a list of servers. `dhcp` gives the empty list, which leaves the choice to DHCP."""
    return lambda text: () if text.strip().lower() == DHCP4 else tuple(map(parse, parsing.words(text)))


def hostname(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,61}[A-Za-z0-9])?", text.strip()):
        raise ValueError("a hostname may hold only letters, digits, dots and hyphens, up to 63")
    return text.strip()


def time_zone(text: str) -> str:
    name = text.strip().replace(" ", "_")
    try:
        if re.fullmatch(r"[A-Z][\w+-]*(/[A-Z][\w+-]*)*", name, re.ASCII):
            return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        pass
    known = zoneinfo.available_timezones() - {"localtime"}  # Slow, so only now.
    meant = [zone for zone in known if name.lower() in (zone.lower(), zone.lower().rpartition("/")[2])]
    if len(meant) != 1:
        raise ValueError(f"expected a time zone such as Europe/Berlin or UTC{parsing.suggestion(name, known)}")
    return meant[0]


def circuit(text: str) -> str:
    """`VPI.VCI` or `ADAPTER.VPI.VCI`, returned in the second form."""
    if not (match := re.fullmatch(r"(?:([0-9])[./])?([0-9]{1,3})[./]([0-9]{1,5})", text.strip())):
        raise ValueError("expected a circuit as VPI.VCI, such as 0.100, or as ADAPTER.VPI.VCI")
    adapter, vpi, vci = (int(part or 0) for part in match.groups())
    if vpi > 255 or not 32 <= vci <= 65535:
        raise ValueError("a VPI is 0 to 255, and a VCI 32 to 65535; lower ones belong to signalling")
    return f"{adapter}.{vpi}.{vci}"


def atm_address(text: str) -> str:
    digits = re.sub(r"[.: ]", "", text.strip().lower()).removeprefix("0x")
    if not re.fullmatch(r"(39|45|47)[0-9a-f]{38}", digits):
        raise ValueError("an ATM address is 40 hexadecimal digits that begin with 39, 45 or 47; dots may stand between")
    return digits

import contextlib
import json
import random
from dataclasses import replace

import pytest

from appliance.errors import ApplianceError
from appliance.system.network import changes, rendering, syntax
from appliance.system.network.plan import Link, Plan
from appliance.system.network.ports import Port
from appliance.system.network.preset import NetworkPreset

PORTS = {f"lan{n}": Port(f"3c:ec:ef:00:00:0{n}", f"slot{n}", f"eno{n}") for n in (1, 2, 3)}
FIXED = {"name": "lan1", "addresses": ["10.1.2.3/24"]}


def checked(plan):
    return Plan.from_record(json.loads(json.dumps(plan.to_record())))


@pytest.mark.parametrize(
    ("parse", "typed", "meant"),
    [
        (syntax.own_address, " 10.1.2.3/255.255.255.0 ", "10.1.2.3/24"),
        (syntax.own_address, "FD00:0::3/64", "fd00::3/64"),
        (syntax.own_address, "10.1.2.0/31", "10.1.2.0/31"),
        (syntax.network, "10.5.0.0/255.255.0.0", "10.5.0.0/16"),
        (syntax.network, "10.5.0.7", "10.5.0.7/32"),
        (syntax.link_name, "LAN1.20", "lan1.20"),
        (syntax.time_zone, "new york", "America/New_York"),
        (syntax.circuit, "0/100", "0.0.100"),
        (
            syntax.atm_address,
            "0x47.0005.80FFE1000000F21A26D8.0020EA000EE1.00",
            "47000580ffe1000000f21a26d80020ea000ee100",
        ),
    ],
)
def test_the_usual_spellings_mean_the_same(parse, typed, meant):
    assert parse(typed) == meant


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"links": [FIXED | {"addresses": ["010.001.002.003/24"]}]}, "leading zeros"),
        ({"links": [FIXED | {"addresses": ["10.1.2.0/24"]}]}, "first or last address"),
        ({"links": [FIXED | {"addresses": ["10.1.2.3/255.0.255.0"]}]}, "neither a prefix length nor a netmask"),
        ({"links": [FIXED | {"addresses": ["10.1.2.3/0.0.0.255"]}]}, "not a usable netmask"),
        ({"links": [FIXED | {"addresses": ["127.0.0.2/8"]}]}, "not an address which a machine can have"),
        ({"links": [FIXED | {"addresses": ["dchp"]}]}, "or dhcp"),
        ({"links": [FIXED | {"addresses": ["off", "dhcp"]}]}, "alone"),
        ({"links": [FIXED | {"gateways": ["10.1.2.3"]}]}, "own address"),
        ({"links": [FIXED | {"gateways": ["fd00::1"]}]}, "needs a fixed IPv6 address"),
        ({"links": [FIXED, FIXED | {"name": "lan2"}]}, "address 10.1.2.3 would appear twice"),
        (
            {
                "links": [
                    FIXED | {"gateways": ["10.1.2.1"]},
                    {"name": "lan2", "addresses": ["10.2.0.3/24"], "gateways": ["10.2.0.1"]},
                ]
            },
            "each give an IPv4 default gateway",
        ),
        ({"links": [{"name": "lan1", "mtu": 1000}]}, "IPv6 on lan1 needs an MTU"),
        ({"links": [{"name": "lan1.5", "mtu": 9000}]}, "more than lan1's 1500"),
        ({"links": [{"name": "lan1.4095"}]}, "name from `network show`"),
        ({"links": [{"name": "bond1.5"}]}, "needs bond1"),
        ({"links": [{"name": "bond1", "members": ["lan1"]}]}, "two ports or more"),
        ({"links": [{"name": "bond1", "members": ["lan1", "lan2"]}]}, "give the address to bond1"),
        (
            {"links": [FIXED], "routes": [{"network": "10.5.0.1/16", "gateway": "10.1.2.1", "link": "lan1"}]},
            "did you mean 10.5.0.0/16",
        ),
        (
            {"links": [FIXED], "routes": [{"network": "10.5.0.0/16", "gateway": "10.9.2.1", "link": "lan1"}]},
            "outside the network",
        ),
        ({"hostname": "pacs\n[Network]"}, "hostname"),
        ({"ntp": ["a\nNTP=b"]}, "host name"),
        ({"time_zone": "../../../etc/shadow"}, "time zone"),
        ({"dns": ["10.0.0.1"] * 257}, "at most 256"),
        ({"atm": {"address": "10.9.0.1/24", "is_network_side": True}}, "has its own ATM address"),
        ({"atm": {"address": "fd00::1/64"}}, "only IPv4"),
        ({"atm": {"address": "10.9.0.1/24", "pvcs": [{"peer": "10.8.0.2", "circuit": "0.100"}]}}, "in the ATM network"),
        ({"atm": {"address": "10.9.0.1/24", "pvcs": [{"peer": "10.9.0.2", "circuit": "0.5"}]}}, "belong to signalling"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(record, message):
    with pytest.raises(ApplianceError, match=message):
        Plan.from_record(record)


def test_a_bond_takes_over_from_its_first_port_and_gives_it_all_back():
    plan = Plan().with_links(Link("lan2", ("10.1.2.3/24",), ("10.1.2.1",), 9000, "100full"))
    plan = changes.add_route(changes.add_vlan(plan, "lan2", 20, ["10.20.0.3/24"]), "10.5.0.0/16", "10.20.0.1", None)
    bonded = checked(changes.add_bond(plan, ["lan2", "lan1"]))
    assert (bonded.link("bond1").gateways, bonded.routes[0].link) == (("10.1.2.1",), "bond1.20")
    with pytest.raises(ApplianceError, match="give the address to bond1"):
        checked(bonded.with_links(replace(bonded.link("lan1"), addresses=("dhcp",))))
    assert checked(changes.remove_link(bonded, "bond1")) == checked(plan)


def test_a_gateway_stays_only_while_the_new_address_reaches_it():
    link = Link("lan1", ("10.1.2.3/24",), ("10.1.2.1",))
    assert [changes.readdressed(link, [new]).gateways for new in ("10.1.2.4/24", "10.7.0.4/24", "dhcp")] == [
        ("10.1.2.1",),
        (),
        (),
    ]


def test_any_series_of_changes_is_refused_or_gives_a_plan_whose_files_agree():
    chance, plan, kept = random.Random(4), Plan(), 0
    names = [*PORTS, "bond1", "lan1.5", "bond1.5"]

    def address():
        return [chance.choice(["dhcp", "none", "off", f"10.{chance.randrange(4)}.0.{chance.randrange(2, 200)}/24"])]

    steps = [
        lambda: plan.with_links(changes.readdressed(changes.existing(plan, chance.choice(names)), address())),
        lambda: changes.add_vlan(plan, chance.choice(names), 5, address()),
        lambda: changes.add_bond(plan, chance.choices(names, k=2)),
        lambda: changes.remove_link(plan, chance.choice(names)),
        lambda: changes.add_route(plan, "172.16.0.0/16", f"10.{chance.randrange(4)}.0.1", None),
        lambda: replace(plan, routes=()),
    ]
    for _ in range(1500):
        with contextlib.suppress(ApplianceError):
            plan, kept = checked(chance.choice(steps)()), kept + 1
        files = rendering.link_files(plan, PORTS)
        lines = [line for text in files.values() for line in text.splitlines()]
        wanted = {line.partition("=")[2] for line in lines if line.startswith(("VLAN=", "Bond="))}
        assert wanted == {
            path.split("10-site-")[1].removesuffix(".netdev") for path in files if path.endswith(".netdev")
        }
        assert sum(line.startswith("Destination=") for line in lines) == len(plan.routes)
    assert kept > 300


@pytest.mark.parametrize(
    ("interface", "port"), [("", "lan1"), ("LAN2", "lan2"), ("eno2", "lan2"), ("3C-EC-EF-00-00-02", "lan2")]
)
def test_a_preset_address_goes_to_one_port(interface, port):
    record = {"interface": interface, "address": "10.1.2.3/24", "gateway": "10.1.2.1", "dns": "10.0.0.1, 10.0.0.2"}
    plan = NetworkPreset.from_record(record).plan(PORTS)
    assert (plan.links, plan.dns) == ((Link(port, ("10.1.2.3/24",), ("10.1.2.1",)),), ("10.0.0.1", "10.0.0.2"))


def test_an_unknown_port_is_answered_with_those_that_exist():
    with pytest.raises(ApplianceError, match=r"eth0.*lan1 \(3c:ec:ef:00:00:01\)"):
        NetworkPreset(interface="eth0", address="10.1.2.3/24").plan(PORTS)

import pytest

from appliance.errors import ApplianceError
from appliance.system.network import NetworkPreset

PORTS = {"eno2": "3c:ec:ef:00:00:02", "eno1": "3c:ec:ef:00:00:01"}


@pytest.mark.parametrize(("interface", "port"), [("", "eno1"), ("eno2", "eno2"), ("3C-EC-EF-00-00-02", "eno2")])
def test_the_address_goes_to_one_port(interface: str, port: str) -> None:
    record = {"interface": interface, "address": "10.1.2.3/24", "gateway": "10.1.2.1", "dns": "10.0.0.1, 10.0.0.2"}
    assert NetworkPreset.from_record(record).render(PORTS) == (
        f"[Match]\nName={port}\n[Network]\nAddress=10.1.2.3/24\nGateway=10.1.2.1\nDNS=10.0.0.1\nDNS=10.0.0.2\n"
    )


def test_an_unknown_port_is_answered_with_those_that_exist() -> None:
    with pytest.raises(ApplianceError, match=r"eth0.*eno1 \(3c:ec:ef:00:00:01\)"):
        NetworkPreset(interface="eth0", address="10.1.2.3/24").render(PORTS)

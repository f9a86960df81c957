from collections.abc import Iterator
from dataclasses import replace

import pytest

from hw.machine import Bus, Disk, Fibre, blank_disk
from tests.support.waiting import free_port
from tests.vm import engineer
from tests.vm.guest import Guest

# Little more than the 500 MB that the archive keeps free, so that filling it is quick.
DATA_DISK_MB = 620
FIRST = ("test_first_boot", "test_commissioning", "test_volumes")  # A volume takes every study that is there.


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "slow: left to `make test-vm-all`")
    config.addinivalue_line("markers", "rack: uses that fixture; `make ci` runs these beside the others")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Machines that serve one test go first, while nothing else runs. Each shared one is looked at while it is new."""

    def turn(item):
        fixtures = getattr(item, "fixturenames", ())
        return "rack" in fixtures, "guest" in fixtures and "rack" not in fixtures, item.path.stem not in FIRST

    items.sort(key=turn)
    for item in items:
        if "rack" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.rack)


@pytest.fixture(scope="session")
def shared(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Guest]:
    directory = tmp_path_factory.mktemp("shared")
    data = Disk("data", blank_disk(directory / "data.raw", DATA_DISK_MB))
    with Guest(directory, data, fibre=Fibre(free_port(), listens=True)) as guest:
        guest.commission()
        yield guest


@pytest.fixture
def guest(shared: Guest) -> Guest:
    """One appliance serves many tests, since a boot takes a minute. Each leaves it logged in and storing."""
    shared.modality.begin_study()
    return shared


@pytest.fixture(scope="session")
def rack(shared: Guest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Guest]:
    """A second appliance, with an NVMe disk and a fibre to the first. An engineer has been through its set-up."""
    directory = tmp_path_factory.mktemp("rack")
    data = Disk("data", blank_disk(directory / "data.raw", 2000), Bus.NVME)
    with Guest(directory, data, fibre=replace(shared.machine.fibre, listens=False)) as guest:
        guest.power_on()
        engineer.set_up(guest)
        yield guest

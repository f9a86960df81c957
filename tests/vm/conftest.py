from collections.abc import Iterator

import pytest

from hw.machine import Disk, blank_disk
from tests.vm.guest import Guest

# Little more than the 500 MB that the archive keeps free, so that filling it is quick.
DATA_DISK_MB = 620


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "slow: left to `make test-vm-all`")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Look at the shared appliance while it is new, and finish with it before other machines start."""
    items.sort(key=lambda item: ("guest" not in getattr(item, "fixturenames", ()), item.path.stem != "test_first_boot"))


@pytest.fixture(scope="session")
def shared(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Guest]:
    directory = tmp_path_factory.mktemp("shared")
    with Guest(directory, Disk("data", blank_disk(directory / "data.raw", DATA_DISK_MB))) as guest:
        guest.commission()
        yield guest


@pytest.fixture
def guest(shared: Guest) -> Guest:
    """One appliance serves many tests, since a boot takes a minute. Each leaves it logged in and storing."""
    shared.modality.begin_study()
    return shared

import gc
import signal

import pydicom
import pytest

from tests.support import s3
from tests.support.archive import Archive
from tests.support.destination import Destination
from tests.support.disks import Disk
from tests.support.volumes import BucketVolume, FolderVolume

# The tests build malformed values on purpose.
pydicom.config.settings.writing_validation_mode = pydicom.config.IGNORE
pydicom.config.settings.reading_validation_mode = pydicom.config.IGNORE
# A shell starts background jobs with SIGINT ignored, and the commands that the tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


_INTEGRATION_FIXTURES = {"idle", "shared", "successor", "s3_server", "new_disk"}


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if _INTEGRATION_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.integration)


def pytest_collection_finish():
    # Commands run in this process. A pass over all that has been collected would hold them up, on a busy machine past
    # their time limits.
    gc.freeze()


def _require_no_faults(*archives):
    Archive.started[:] = [one for one in Archive.started if one not in archives]
    if faults := [line for archive in archives for line in archive.faults()]:
        pytest.fail("\n".join(["a served process met an unexpected exception:", *faults[:20]]), pytrace=False)


@pytest.fixture(autouse=True)
def _no_faults_in_own_archives():
    """Check the archives that a test has started without a fixture."""
    before = list(Archive.started)
    yield
    _require_no_faults(*(one for one in Archive.started if one not in before))


def _archive(directory):
    archive = Archive(directory)
    yield archive
    archive.kill()
    _require_no_faults(archive)


def _serving(archive):
    archive.run("station", "add", "*", "127.0.0.1")
    archive.set(high_water_percent=100)  # This machine's disk may be fuller than the default.
    return archive.start()


@pytest.fixture
def idle(tmp_path):
    """An archive that has not been started and knows no station."""
    yield from _archive(tmp_path)


@pytest.fixture
def archive(idle):
    """A new archive that serves every caller at 127.0.0.1."""
    return _serving(idle)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Like `archive`, but one for a whole file, whose tests keep to objects of their own."""
    for one in _archive(tmp_path_factory.mktemp("shared")):
        yield _serving(one)


@pytest.fixture
def destination():
    """Starts a storage SCP, and makes it the station DEST of an archive."""
    started = []

    def start(archive, *station_options, **options):
        started.append(Destination(**options))
        archive.run("station", "add", "DEST", "127.0.0.1", started[-1].port, *station_options)
        return started[-1]

    yield start
    for one in started:
        one.server.shutdown()


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with s3.server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """Not yet a volume of any archive."""
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3_server.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", s3_server.secret_key)
    return BucketVolume(s3_server)


@pytest.fixture
def folder(tmp_path):
    """Not yet a volume of any archive."""
    return FolderVolume(tmp_path / "near")


@pytest.fixture(params=["folder", "bucket"])
def volume(request, archive):
    """A near-line volume of `archive`, of each kind."""
    return request.getfixturevalue(request.param).add_to(archive)


@pytest.fixture
def successor(tmp_path):
    """A second new archive."""
    (tmp_path / "successor").mkdir()
    yield from _archive(tmp_path / "successor")


@pytest.fixture
def neighbour(successor):
    """A second archive that serves, as OLD."""
    successor.title = successor.run("set", "ae_title", "OLD")["ae_title"]
    return _serving(successor)


@pytest.fixture
def new_disk(tmp_path):
    """Makes small disks, not yet mounted."""
    made = []

    def make(point, size_mb=64):
        made.append(Disk(tmp_path / f"disk-{len(made)}.img", point, size_mb))
        return made[-1]

    yield make
    for one in made:
        one.discard()


@pytest.fixture
def disk(idle, new_disk):
    """A data disk of 64 MB for `idle`, not yet mounted."""
    return new_disk(idle.data / "online")


@pytest.fixture
def small_disk(tmp_path, new_disk):
    """A mounted disk of 16 MB, for a volume."""
    made = new_disk(tmp_path / "small", 16)
    made.mount()
    return made

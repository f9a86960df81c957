import os
from contextlib import closing

import psutil
import pytest

from appliance.archive.database import index
from appliance.archive.files import DamagedFileError
from appliance.archive.tiers.foresight import Foresight
from tests.support.objects import series, to_bytes
from tests.support.volumes import flipped
from tests.support.waiting import wait_for


@pytest.fixture
def stored(archive):
    """The files, and the record and data set of three of them."""
    sent = archive.store(*series(3))
    with archive.site().library() as library:
        with library.reading() as db:
            records = index.files_between(db, 1, 3)
        yield library.partition.files, records, list(map(to_bytes, sent))


def read(foresight, files, file):
    with foresight.open_checked(files, file, lambda: None) as fd:
        return os.pread(fd, file.length, file.offset)


def held_open():
    return [one.path for one in psutil.Process().open_files() if "/objects/" in one.path]


def test_a_file_that_was_checked_ahead_is_not_opened_again(stored):
    files, (first, *_), data = stored
    with closing(Foresight()) as foresight:
        foresight.expect(files, first)
        wait_for(held_open)
        files.path(first.number).unlink()
        assert read(foresight, files, first) == data[0]


def test_a_damaged_file_is_refused_though_it_was_expected(stored):
    files, (first, *_), _ = stored
    (path := files.path(first.number)).write_bytes(flipped(path.read_bytes()))
    with closing(Foresight()) as foresight:
        foresight.expect(files, first)
        with pytest.raises(DamagedFileError, match="checksum"):
            read(foresight, files, first)


def test_another_file_than_the_expected_one_is_itself_and_none_stays_open(stored):
    files, (first, second, third), data = stored
    with closing(Foresight()) as foresight:
        foresight.expect(files, first)
        assert read(foresight, files, second) == data[1]
        wait_for(held_open)
        foresight.expect(files, third)
        wait_for(lambda: str(files.path(third.number)) in held_open())
    wait_for(lambda: not held_open())

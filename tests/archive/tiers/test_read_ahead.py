import os
from contextlib import closing

import psutil
import pytest

from appliance.archive.database.tables import instance_table
from appliance.archive.files import DamagedFileError
from appliance.archive.tiers.read_ahead import ReadAhead
from tests.support.objects import series, to_bytes
from tests.support.volumes import flipped
from tests.support.waiting import wait_for


@pytest.fixture
def stored(archive):
    """The files, and the record and data set of three of them."""
    sent = archive.store(*series(3))
    with archive.context().storage() as storage:
        with storage.reading() as db:
            records = instance_table.files_between(db, 1, 3)
        yield storage.partition.files, records, list(map(to_bytes, sent))


def read(read_ahead, files, file):
    with read_ahead.open_checked(files, file, lambda: None) as fd:
        return os.pread(fd, file.length, file.offset)


def held_open():
    return [one.path for one in psutil.Process().open_files() if "/objects/" in one.path]


def test_a_file_that_was_checked_ahead_is_not_opened_again(stored):
    files, (first, *_), data = stored
    with closing(ReadAhead()) as read_ahead:
        read_ahead.expect(files, first)
        wait_for(held_open)
        files.path(first.number).unlink()
        assert read(read_ahead, files, first) == data[0]


def test_a_damaged_file_is_refused_though_it_was_expected(stored):
    files, (first, *_), _ = stored
    (path := files.path(first.number)).write_bytes(flipped(path.read_bytes()))
    with closing(ReadAhead()) as read_ahead:
        read_ahead.expect(files, first)
        with pytest.raises(DamagedFileError, match="checksum"):
            read(read_ahead, files, first)


def test_another_file_than_the_expected_one_is_itself_and_none_stays_open(stored):
    files, (first, second, third), data = stored
    with closing(ReadAhead()) as read_ahead:
        read_ahead.expect(files, first)
        assert read(read_ahead, files, second) == data[1]
        wait_for(held_open)
        read_ahead.expect(files, third)
        wait_for(lambda: str(files.path(third.number)) in held_open())
    wait_for(lambda: not held_open())

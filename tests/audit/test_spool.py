import re

import pytest

from appliance.audit import spool
from appliance.audit.message import Code, Message, Party, Study
from appliance.audit.spool import Spool
from appliance.settings.data_directory.directory import DataDirectory


def line(number):
    return Message(Code.QUERY, "E", [Party(f"caller {number}")]).encode()


def take(queue):
    return [int(re.search(rb"caller (\d+)", one)[1]) for file in queue.waiting() for one in queue.close(file)]


def verdict(archive):
    return next(f"{one['state']} {one['detail']}" for one in archive.health() if one["id"] == "audit-messages")


@pytest.fixture
def queue(idle):
    idle.set(audit_server="127.0.0.1")
    return Spool(DataDirectory(idle.data))


def test_refusals_take_only_their_share_and_a_full_queue_keeps_the_oldest(idle, queue, monkeypatch):
    for name, value in (("FILE_BYTES", 1), ("MAX_FILES", 12), ("MAX_FILES_FOR_REFUSALS", 3)):
        monkeypatch.setattr(spool, name, value)
    for number in range(40):
        queue.add(line(number), is_refusal=number < 20)
    assert take(queue) == [0, 1, 2, *range(20, 29)]
    assert verdict(idle).startswith("warning dropped")


def test_what_comes_while_a_file_is_being_sent_is_kept(queue):
    queue.add(line(1))
    (file,) = queue.waiting()
    queue.close(file)
    queue.add(line(2))
    file.unlink()
    assert take(queue) == [2]


def test_a_torn_message_spoils_no_other(queue):
    queue.add(line(1))
    with queue.waiting()[0].open("ab") as file:
        file.write(line(2)[:-5])
    queue.add(line(3))
    assert take(queue) == [1, 3]


def test_a_long_wait_is_a_warning(idle, queue):
    assert verdict(idle) == "ok none waits"
    queue.add(line(1))
    assert verdict(idle).startswith("ok waiting")
    (file,) = queue.waiting()
    file.write_bytes(re.sub(rb"^<85>1 \d{4}", b"<85>1 2001", file.read_bytes()))
    assert verdict(idle).startswith("warning waiting: since 200")


def test_no_text_makes_a_message_longer_than_every_collector_takes():
    text = '"' * 5000
    study = Study(text, text, text, {f"{text}{number}": 1 for number in range(500)})
    parties = [Party(text, text, Code.SOURCE, other_name=text)] * 2
    assert len(Message(Code.TRANSFERRED, "C", parties, study, failure=text).encode()) <= 32768

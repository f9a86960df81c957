"""The commit, with faults that strace injects into the real system calls of a live service."""

import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.objects import CT, EXPLICIT, image, series, to_bytes
from tests.support.waiting import wait_for

CALLS = "pwrite64,fsync,fdatasync,rename,renameat,renameat2,sendto,unlink,unlinkat"


@contextmanager
def traced(archive, *options):
    """An association whose thread alone is traced, so that calls are counted from its next request."""
    tasks = Path(f"/proc/{archive.process.pid}/task")
    before = set(tasks.iterdir())
    peer = archive.peer(CT)
    (thread,) = set(tasks.iterdir()) - before
    trace = archive.log_path.with_name("trace")
    command = ["strace", "-qq", "-y", "-o", trace, "-e", f"trace={CALLS}", *options, "-p", thread.name]
    with subprocess.Popen(command) as tracer:
        try:
            # The tracer restarts the thread's poll once it has taken hold.
            wait_for(lambda: f"TracerPid:\t{tracer.pid}" in (thread / "status").read_text())
            wait_for(lambda: "\tS (sleeping)" in (thread / "status").read_text())
            yield peer, trace
        finally:
            peer.close()
            tracer.terminate()


def steps_of_a_store(archive):
    """Each call as its name, its count so far and what it acts on."""
    with traced(archive) as (peer, trace):
        assert peer.store(image()).Status == 0
    seen, steps = Counter(), []
    for line in trace.read_text().splitlines():
        name = line.partition("(")[0]
        seen[name] += 1
        target = next(word for word in (".dcm", ".part", "sqlite", "objects", "socket") if word in line)
        steps.append((name, seen[name], target))
    return steps


def distinct(steps):
    """The first and last of each run of like calls, such as the pages of one index transaction."""
    kinds = [(name, target) for name, _, target in steps]
    return [step for at, step in enumerate(steps) if kinds[max(at - 1, 0) : at + 2] != [kinds[at]] * 3]


def test_success_is_sent_only_after_file_directory_and_index_are_synced(archive):
    archive.store(image())
    order = [
        (name.partition("at")[0] if "rename" in name else name, target) for name, _, target in steps_of_a_store(archive)
    ]
    order = [("fdatasync", "sqlite") if one == ("fsync", "sqlite") else one for one in order]  # Builds of it differ.
    assert list(dict.fromkeys(order)) == [
        ("pwrite64", ".part"),
        ("fsync", ".part"),
        ("rename", ".dcm"),
        ("fsync", "objects"),
        ("pwrite64", "sqlite"),
        ("fdatasync", "sqlite"),
        ("sendto", "socket"),
    ]
    assert order[-2:] == [("fdatasync", "sqlite"), ("sendto", "socket")]


@pytest.mark.parametrize(
    ("error", "statuses"), [("ENOSPC", {0xA710, 0xA703}), ("EIO", {0xA712, 0xA703}), ("ENOMEM", {0xA705, 0xA703})]
)
def test_a_failure_at_each_step_is_never_success_and_leaves_nothing(archive, error, statuses):
    archive.store(image())
    seen = set()
    for name, count, _ in distinct(steps_of_a_store(archive))[:-1]:
        instance, before = image(), archive.files()
        with traced(archive, "-e", f"inject={name}:error={error}:when={count}") as (peer, _):
            response = peer.store(instance)
            seen.add(response.Status)
            assert response.ErrorComment
            assert (archive.files(), archive.drafts()) == (before, [])
            assert archive.find("IMAGE", SOPInstanceUID=instance.SOPInstanceUID) == []
            assert peer.store(instance).Status == 0
    assert seen == statuses
    assert archive.run("verify")["problems"] == []


@pytest.mark.parametrize("call", ["fsync:when=2", "unlink,unlinkat:when=1"], ids=["before its commit", "after it"])
def test_a_kill_in_a_repair_leaves_no_trace_of_the_damaged_file(archive, call):
    (instance,) = archive.store(image())
    (path,) = archive.files()
    path.write_bytes(damaged := path.read_bytes()[:-1] + b"!")
    with traced(archive, "-e", f"inject={call}:signal=KILL") as (peer, _), pytest.raises(ConnectionError):
        peer.store(instance)
    archive.process.wait()
    assert len(archive.files()) == 2
    assert archive.start().contents() == [to_bytes(instance)]
    path.write_bytes(damaged)  # As from a backup.
    assert archive.run("reindex")["problems"] == archive.run("verify")["problems"] == []


def test_a_kill_at_each_step_loses_nothing_acknowledged_and_leaves_nothing_partial(archive):
    archive.store(image())
    steps = distinct(steps_of_a_store(archive))
    assert len(steps) >= 9
    for name, count, _ in steps:
        archive.store(image())  # The first commit after a start makes more calls than the rest.
        instance, before = image(), archive.contents()
        with (
            traced(archive, "-e", f"inject={name}:signal=KILL:when={count}") as (peer, _),
            pytest.raises(ConnectionError),
        ):
            peer.store(instance)
        archive.process.wait()
        archive.start()
        assert archive.contents() in (before, [*before, to_bytes(instance)])
        assert archive.drafts() == []
        assert len(archive.find("IMAGE")) == len(archive.files())
        archive.store(instance)
        assert archive.contents() == [*before, to_bytes(instance)]
    assert archive.run("verify")["problems"] == []


def test_a_kill_among_concurrent_senders_loses_nothing_acknowledged(archive):
    acknowledged = []

    def send(instances, peer):
        with suppress(ConnectionError), peer:
            for instance in instances:
                assert peer.store(instance).Status == 0
                acknowledged.append(instance)

    # All four are associated before any sends, so that the kill meets stores and not a negotiation.
    work = [(series(150, size=64), archive.peer(CT)) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        senders = [pool.submit(send, instances, peer) for instances, peer in work]
        wait_for(lambda: len(acknowledged) > 40)
        archive.kill()
    assert [sender.result() for sender in senders] == [None] * 4
    archive.start()
    received = archive.get(CT, [EXPLICIT], "IMAGE", SOPInstanceUID=[one.SOPInstanceUID for one in acknowledged])[1]
    assert sorted(received) == sorted(map(to_bytes, acknowledged))
    assert archive.run("verify")["problems"] == []


def test_a_command_stores_beside_the_service(archive):
    archive.run("station", "remove", "*")
    archive.run("station", "add", "MODALITY", "127.0.0.1")
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(archive.store, *series(100))
        assert "directly" in archive.run("demo")["by"]
        sending.result()
    assert archive.run("verify") == {"files": 120, "problems": []}

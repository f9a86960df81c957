"""A kill after each lasting step of a copy, a free and a recall."""

import itertools

import pytest

from tests.support import jobs
from tests.support.objects import image, to_bytes
from tests.support.volumes import ask_to_migrate, availability, migrate
from tests.support.waiting import wait_for


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("action", "ends_as", "order"),
    [
        (2, "NEARLINE", "fsync rename fsync commit commit fsync rename fsync commit unlink fsync commit"),
        (1, "ONLINE", "fsync commit rename fsync commit"),
    ],
)
def test_a_kill_at_each_step_leaves_a_good_copy_and_the_work_is_finished(
    idle, folder, tmp_path, action, ends_as, order
):
    idle.set(copy_quiet_s=86400)
    idle.run("station", "add", "*", "127.0.0.1", "--rights", "default,migrate")
    folder.add_to(idle)
    idle.run("volume", "sync", folder.name)
    fuse = tmp_path / "fuse"

    def start():
        idle.start(module="tests.support.mortal", env={"KILL_AFTER": str(fuse)})

    start()
    for count in itertools.count(1):
        # With no pixels, no decoder has to be started for its icon.
        study = idle.store(image(PixelData=..., Rows=..., BitsAllocated=...))
        if action == 1:
            migrate(idle, study)
        fuse.with_suffix(".steps").unlink(missing_ok=True)
        fuse.write_text(str(count))
        assert ask_to_migrate(idle, study, action) in (0, None)
        wait_for(lambda: idle.process.poll() is not None or not idle.query_index(_PENDING))
        fuse.unlink()
        if idle.process.poll() is None and fuse.with_suffix(".steps").read_text().count("\n") < count:
            break
        assert idle.process.wait(30) == -9
        is_online = to_bytes(study[0]) in idle.contents()
        assert is_online or folder.has(study[0])
        # The index agrees with the disk before the job goes on.
        assert (idle.run("study", "show", study[0].StudyInstanceUID)["availability"] == "ONLINE") == is_online
        assert idle.run("verify")["problems"] == []
        start()
        jobs.drained(idle)
        assert availability(idle, study) == ends_as
        assert (to_bytes(study[0]) in idle.contents(), folder.has(study[0])) == (action == 1, True)
        assert len(folder.paths()) == count
    assert order in " ".join(fuse.with_suffix(".steps").read_text().split())
    assert count > len(order.split())
    assert idle.run("reindex")["problems"] == idle.run("damage") == idle.run("job", "list", "--state", "failed") == []


_PENDING = "SELECT 1 FROM jobs WHERE state = 'pending'"

"""`volume restore` puts nothing older over what is newer here."""

import pytest

from tests.support.waiting import free_port, wait_for


def restore(archive, *options):
    return archive.run("volume", "restore", "NEAR", "--confirm", "restore", *options)


def state(archive):
    stations = [one["ae_title"] for one in archive.run("station", "list")]
    open_jobs = archive.query_index("SELECT count(*) FROM jobs WHERE state = 'pending'")[0][0]
    entries = archive.query_index("SELECT count(*) FROM worklist")[0][0]
    return archive.run("settings")["max_query_responses"], sorted(stations), open_jobs, entries


@pytest.fixture
def backed_up(idle, folder):
    folder.add_to(idle)
    idle.set(max_query_responses=77)
    idle.run("station", "add", "OLD", "127.0.0.1", free_port())
    idle.run("station", "add", "GONE", "127.0.0.1")
    idle.run("worklist", "add", "PatientID=007", "Modality=CT")
    idle.run("migrator", "start", "OLD")
    idle.run("volume", "sync", "NEAR")
    return idle


@pytest.mark.parametrize("where", ["the same archive", "its successor"])
def test_what_was_changed_done_or_removed_since_the_backup_stays_so(backed_up, successor, folder, where):
    archive = backed_up
    if where == "its successor":
        folder.add_to(archive := successor)
        assert "notes" not in restore(archive)
    assert state(archive) == (77, ["GONE", "OLD"], 1, 1)
    archive.set(max_query_responses=88)
    archive.run("station", "remove", "GONE")
    archive.run("worklist", "remove", 1)
    archive.query_index("DELETE FROM jobs")  # As the queue does some time after a job has ended.
    assert "max_query_responses, station GONE" in str(restore(archive)["notes"])
    assert state(archive) == (88, ["OLD"], 0, 0)

    _, shown, question = archive.try_run("volume", "restore", "NEAR", "--replace-settings")
    assert all(word in shown for word in ("max_query_responses", "88", "77", "GONE"))
    archive.set(max_query_responses=99)
    asked = ("volume", "restore", "NEAR", "--replace-settings", "--confirm")
    question = archive.refuse(*asked, question.split('"')[1])
    assert "no longer what was shown" in question
    archive.run(*asked, question.split('"')[1])
    assert state(archive) == (77, ["GONE", "OLD"], 0, 0)


def test_a_new_appliance_keeps_what_was_set_on_it_and_a_migration_fails_with_its_cure(backed_up, successor, folder):
    backed_up.run("retention", "add", "30y")
    backed_up.set(retention="on")
    backed_up.run("volume", "sync", "NEAR")
    successor.set(max_query_responses=88)
    successor.run("station", "add", "NEW", "127.0.0.1")
    successor.run("retention", "add", "1d")
    folder.add_to(successor)
    restore(successor)
    assert (state(successor), successor.run("settings")["retention"]) == ((88, ["GONE", "NEW", "OLD"], 1, 1), False)
    successor.start()
    (job,) = wait_for(lambda: successor.run("job", "list", "--state", "failed"), interval_s=0.2)
    assert "`migrator start OLD`" in job["reason"]
    successor.run("migrator", "start", "OLD")


def test_the_jobs_and_worklist_of_a_lost_index_come_back_from_its_own_backup(backed_up):
    for path in backed_up.partition.glob("index.sqlite*"):
        path.unlink()
    restore(backed_up)
    assert state(backed_up) == (77, ["GONE", "OLD"], 1, 1)

import pytest

from tests.jobs.kinds.test_commit import vault  # noqa: F401 (a fixture)
from tests.support.jobs import drained, reaches, restart, send, the_job
from tests.support.objects import data_set, image, series
from tests.support.peer import MOVE
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import COMMITMENT, WELL_KNOWN, calling

TURN_ON = ("--delete-committed", "--confirm", "delete committed")


@pytest.fixture
def keeper(archive, vault):  # noqa: F811
    archive.set(keep_committed_s=0, duplicates="replace")
    archive.run("station", "edit", "DEST", *TURN_ON)
    return vault


def held(archive):
    return {uid for (uid,) in archive.query_index("SELECT uid FROM instances")}


def uids(instances):
    return {one.SOPInstanceUID for one in instances}


def deletion(archive):
    return reaches(archive, the_job(archive, "delete-committed"), "done")


def test_it_is_turned_on_only_when_confirmed_and_never_for_our_own_title(idle):
    station = ("station", "add", "VNA", "127.0.0.1", 104)
    assert "needs --commit" in idle.refuse(*station, *TURN_ON)
    assert "--confirm" in idle.refuse(*station, "--commit", "--delete-committed")
    assert "our own AE title" in idle.refuse("station", "add", "ARM", "127.0.0.1", 104, "--commit", *TURN_ON)
    assert "delete-committed" in idle.run(*station, "--commit", *TURN_ON)["options"]
    idle.run("station", "edit", "VNA", "--echo-first")
    assert "--confirm" in idle.refuse("station", "edit", "VNA", "--port", 105)


def test_only_what_the_station_lists_goes_to_the_bin_and_only_once(archive, keeper):
    archive.run("station", "add", "MIRROR", "127.0.0.1", free_port(), "--notify", "changes")
    study = archive.store(*series(3))
    send(archive, study)
    request = keeper.request(0)[0]
    (late,) = archive.store(image(StudyInstanceUID=study[0].StudyInstanceUID))
    assert keeper.report(request, committed=slice(2)) == 0
    assert (deletion(archive)["done"], held(archive)) == (2, uids([study[2], late]))
    assert "committed by DEST" in str(archive.run("audit"))
    assert archive.run("job", "list", "--station", "MIRROR") == []
    archive.run("correction", "undo", archive.run("bin", "list")[0]["id"])
    assert keeper.report(request) == 0x0115
    assert held(archive) == uids([*study, late])


def test_what_has_changed_since_it_was_sent_is_kept(archive, keeper):
    archive.store(image(PatientID="OTHER"))
    changes = [
        ("edited", lambda one: archive.run("study", "edit", one.StudyInstanceUID, "StudyID=2")),
        ("moved", lambda one: archive.run("study", "move", one.StudyInstanceUID, "OTHER")),
        ("pinned", lambda one: archive.run("study", "pin", one.StudyInstanceUID)),
        ("replaced", lambda one: setattr(one, "ImageComments", "better") or archive.store(one)),
        ("no longer has", lambda one: archive.run("station", "edit", "DEST", "--no-delete-committed")),
    ]
    archive.set(keep_committed_s=3600)
    for at, (reason, change) in enumerate(changes):
        (instance,) = study = archive.store(image())
        job = send(archive, study)
        assert keeper.report(keeper.request(at)[0]) == 0
        reaches(archive, job, "done")
        change(instance)
        archive.run("job", "retry", the_job(archive, "delete-committed")["id"])
        assert reason in deletion(archive)["reason"]
        assert instance.SOPInstanceUID in held(archive)


def test_what_the_station_took_with_a_warning_is_kept(archive, keeper):
    keeper.store_status = 0xB006
    send(archive, study := archive.store(image()))
    assert keeper.report(keeper.request(0)[0]) == 0
    assert ("warning" in deletion(archive)["reason"], held(archive)) == (True, uids(study))


def test_nothing_is_deleted_on_a_report_that_is_late_or_from_another_station(archive, keeper):
    archive.run("station", "add", "OTHER", "127.0.0.1", free_port(), "--commit", *TURN_ON)
    job = send(archive, study := archive.store(image()))
    request = keeper.request(0)[0]
    told = data_set(TransactionUID=request.TransactionUID, ReferencedSOPSequence=request.ReferencedSOPSequence)
    with calling(archive.port, COMMITMENT, title="OTHER", as_scp=True) as association:
        association.send_n_event_report(told, 1, COMMITMENT, WELL_KNOWN)
    reaches(archive, job, "done")
    job = send(archive, study)
    request = keeper.request(1)[0]
    archive.run("job", "drop", job["id"])
    assert keeper.report(request) == 0x0115
    assert ({job["kind"] for job in archive.run("job", "list")}, held(archive)) == ({"send"}, uids(study))


def test_it_waits_for_a_send_to_another_station_and_outlives_a_kill(archive, keeper):
    archive.run("station", "add", "DOWN", "127.0.0.1", free_port())
    other = send(archive, study := archive.store(image()), to="DOWN")
    send(archive, study)
    assert keeper.report(keeper.request(0)[0]) == 0
    wait_for(lambda: f"waiting for job {other['id']}" in the_job(archive, "delete-committed")["reason"])
    restart(archive)
    assert held(archive) == uids(study)
    archive.run("job", "drop", other["id"])
    assert (deletion(archive)["done"], held(archive)) == (1, set())


def test_a_study_that_another_archive_has_taken_over_is_still_found_and_retrieved(archive, neighbour):
    archive.set(keep_committed_s=0)
    archive.join(neighbour)
    archive.run("station", "edit", "OLD", "--span", "--forward-moves", "--commit", *TURN_ON)
    send(archive, study := archive.store(*series(2)), to="OLD")
    assert (deletion(archive)["done"], held(archive), held(neighbour)) == (2, set(), uids(study))
    uid = study[0].StudyInstanceUID
    assert [one.StudyInstanceUID for one in archive.find("STUDY", StudyInstanceUID="")] == [uid]
    with archive.peer(MOVE) as viewer:
        assert viewer.move("arm", "STUDY", StudyInstanceUID=uid)[-1].Status == 0
    drained(archive)
    assert held(archive) == uids(study)


def test_two_archives_that_delete_on_each_others_commitment_do_not_both_delete(archive, neighbour):
    archive.join(neighbour, "--commit", *TURN_ON)
    archive.run("station", "edit", "OLD", "--commit", *TURN_ON)
    neighbour.set(keep_committed_s=0)
    reaches(archive, send(archive, study := archive.store(*series(2)), to="OLD"), "done")
    send(neighbour, study, to=archive.title)
    assert (deletion(neighbour)["done"], held(neighbour)) == (2, set())
    archive.run("job", "retry", the_job(archive, "delete-committed")["id"])
    reason = deletion(archive)["reason"]
    assert held(archive) == uids(study)
    assert "asked us to commit" in reason


def test_an_edit_says_which_studies_viewers_no_longer_find_at_the_station(archive, keeper):
    send(archive, study := archive.store(image(PatientID="P1")))
    assert keeper.report(keeper.request(0)[0]) == 0
    deletion(archive)
    archive.store(image(PatientID="P1"))
    note = archive.run("patient", "edit", "P1", "PatientName=New^Name")["note"]
    assert study[0].StudyInstanceUID in note and "DEST" in note and "`correction undo 1`" in note
    archive.run("correction", "undo", 1)
    assert [one.PatientName for one in archive.find("STUDY", PatientName="")] == ["New^Name"] * 2
    assert "note" not in archive.run("patient", "edit", "P1", "PatientName=Newer^Name")

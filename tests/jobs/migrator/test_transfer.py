"""A migration leaves out what was deleted here."""

from tests.jobs.migrator.test_migration import old  # noqa: F401 (a fixture)
from tests.lifecycle.test_leftovers import erase, expire
from tests.lifecycle.test_retention import came_in_2001
from tests.lifecycle.test_series_retention import THIN, thick_and_thin
from tests.support.objects import image, series
from tests.support.old_archive import ended, migrate
from tests.support.volumes import uid_of


def held(archive):
    return {uid for (uid,) in archive.query_index("SELECT uid FROM instances")}


def relist(archive, *options):
    archive.run("migrator", "relist", *options)
    return ended(archive)


def test_what_was_deleted_here_comes_back_only_when_asked_for(archive, neighbour):
    archive.join(neighbour)
    erased, expired, binned, part = studies = [neighbour.store(*series(2, PatientID=name)) for name in "abcd"]
    assert migrate(archive, "OLD")[0] == 0
    erase(archive, erased)
    expire(archive, expired)
    archive.run("study", "delete", uid_of(binned))
    archive.run("instance", "delete", part[0].SOPInstanceUID)
    archive.query_index("DELETE FROM erased")  # As after the loss of the index.
    archive.query_index("DELETE FROM marks")
    (late,) = neighbour.store(image(PatientID="d", StudyInstanceUID=uid_of(part)))
    for code, report in (relist(archive), migrate(archive, "OLD")):
        assert held(archive) == {part[1].SOPInstanceUID, late.SOPInstanceUID}
        assert (code, report["studies"]["deleted"], report["instances"]) == (0, 4, {"source": 9, "destination": 2})
        assert {one["uid"] for one in report["deleted_here"]} == set(map(uid_of, studies))
    code, report = relist(archive, "--with-deleted")
    assert (code, report["studies"]["whole"], len(held(archive))) == (0, 4, 9)


def test_a_source_that_lists_no_instances_is_not_asked_for_a_study_with_a_deleted_part(archive, old):  # noqa: F811
    (uid,) = old.add(study := series(2))
    migrate(archive, "OLD")
    archive.run("instance", "delete", study[0].SOPInstanceUID)
    assert relist(archive)[1]["studies"]["deleted"] == 1
    old.add([image(StudyInstanceUID=uid)])
    code, report = relist(archive)
    assert (code, old.moved, "--with-deleted" in report["differing"][0]["reason"]) == (1, [uid], True)


def test_by_series_and_under_its_own_title_it_asks_for_each_series_to_be_sent_to_ours(archive, neighbour):
    archive.join(neighbour)
    archive.set(migrator_ae_title="MIGRATOR")
    neighbour.run("station", "add", "MIGRATOR", "127.0.0.1")
    neighbour.run("station", "edit", "arm", "--rights", "echo")
    first = series(2)
    neighbour.store(*first, *series(1, StudyInstanceUID=uid_of(first)))
    code, report = migrate(archive, "OLD", "--by-series")
    assert (code, report["studies"]["whole"], len(held(archive))) == (0, 1, 3)
    assert neighbour.log.count("C-MOVE") == 2


def test_a_study_whose_only_series_here_has_expired_still_gets_its_others(archive, neighbour):
    archive.join(neighbour)
    thick, thin = thick_and_thin()
    neighbour.store(*thick, *thin)
    came_in_2001(archive, archive.store(*thin))
    archive.run("retention", "series", "add", "1y", *THIN)
    archive.run("retention", "run", "--confirm", "delete 1 series")
    assert held(archive) == set()
    assert migrate(archive, "OLD")[0] == 0
    assert held(archive) == {one.SOPInstanceUID for one in thick}

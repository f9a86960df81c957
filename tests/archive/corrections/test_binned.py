"""Corrections and the bin: what lies in it is corrected too, and only what was shown is erased."""

import pytest

from tests.support.corrections import and_after_rebuilds, fetched, people
from tests.support.objects import image, series
from tests.support.volumes import assert_comes_back, has_copies, migrate, uid_of

ALPHA, BETA = {"PatientID": "A", "PatientName": "Alpha"}, {"PatientID": "B", "PatientName": "Beta"}


def delete(archive, study):
    return archive.run("study", "delete", uid_of(study))["id"]


@pytest.mark.parametrize("words", [("merge", "A", "B"), ("edit", "A", "PatientID=B", "PatientName=Beta")])
def test_a_patients_studies_in_the_bin_come_back_corrected(archive, words):
    binned = archive.store(image(**ALPHA, PatientSex="F"))
    namesake = archive.store(image(PatientID="A", PatientName="Gamma"))
    archive.store(image(**ALPHA), image(**BETA))
    deletions = [delete(archive, binned), delete(archive, namesake)]
    made = archive.run("patient", *words)
    assert [one["patient_name"] for one in archive.run("bin", "list")] == ["Gamma", "Beta"]
    for number in deletions:
        archive.run("correction", "undo", number)
    for _ in and_after_rebuilds(archive):
        assert people(archive) == [("A", "Gamma", 1), ("B", "Beta", 3)]
        assert fetched(archive, binned)[0].PatientID == "B"
    archive.run("correction", "undo", made["id"])
    assert_comes_back(archive, binned)


def test_a_second_merge_finds_what_the_first_reached_in_the_bin(archive):
    binned = archive.store(image(**ALPHA))
    archive.store(image(**ALPHA), image(**BETA), image(PatientID="C", PatientName="Gamma"))
    deletion = delete(archive, binned)
    archive.run("patient", "merge", "A", "B")
    archive.run("patient", "merge", "B", "C")
    archive.run("correction", "undo", deletion)
    assert people(archive) == [("C", "Gamma", 4)]


def test_a_study_in_the_bin_that_could_be_either_persons_is_left_alone(archive):
    older, younger = (archive.store(image(**ALPHA, PatientBirthDate=day)) for day in ("19500101", "19900101"))
    deletions = [delete(archive, older), delete(archive, younger)]
    archive.store(image(**ALPHA), image(**BETA))
    archive.run("patient", "merge", "A", "B")
    for number in deletions:
        archive.run("correction", "undo", number)
    assert people(archive) == [("A", "Alpha", 1), ("A", "Alpha", 1), ("B", "Beta", 2)]


def test_a_series_in_the_bin_moves_with_its_study(archive):
    study = archive.store(image(**ALPHA))
    (part,) = archive.store(image(**ALPHA, PatientSex="F", StudyInstanceUID=uid_of(study)))
    archive.store(image(**BETA))
    deletion = archive.run("series", "delete", part.SeriesInstanceUID)["id"]
    archive.run("study", "move", uid_of(study), "B")
    archive.run("correction", "undo", deletion)
    assert people(archive) == [("B", "Beta", 3)]


def test_emptying_the_bin_is_refused_if_it_no_longer_holds_what_was_shown(archive):
    shown, unseen = archive.store(image(**ALPHA)), archive.store(image(**BETA))
    deletion = delete(archive, shown)
    _, listed, question = archive.try_run("bin", "empty")
    assert "Alpha" in listed
    archive.run("correction", "undo", deletion)
    delete(archive, unseen)
    _, listed, again = archive.try_run("bin", "empty", "--confirm", question.split('"')[1])
    assert ("Beta" in listed, "no longer what was shown" in again, len(archive.files())) == (True, True, 2)
    assert "1 deletions are for good" in archive.run("bin", "empty", "--confirm", again.split('"')[1])
    assert "nothing was erased" in archive.run("bin", "empty", "--confirm", again.split('"')[1])
    assert_comes_back(archive, shown)
    assert "Alpha" not in (archive.data / "service/audit.jsonl").read_text()


def test_an_undo_that_would_restore_nothing_is_refused(archive):
    lost, erased = archive.store(image()), archive.store(image(**BETA))
    edit = archive.run("study", "edit", uid_of(erased), "StudyID=7")["id"]
    delete(archive, erased)
    archive.run("bin", "empty", "--confirm", "erase 1 deletions")
    assert "nothing that it changed is stored" in archive.refuse("correction", "undo", edit)
    deletion = delete(archive, lost)
    archive.file_of(lost[0]).unlink()
    assert "none of its files can be read" in archive.refuse("correction", "undo", deletion)
    assert [one["id"] for one in archive.run("bin", "list")] == [deletion]


def test_an_undo_says_how_much_came_back(archive):
    study = archive.store(*series(3))
    deletion = delete(archive, study)
    archive.file_of(study[0]).unlink()
    archive.store(study[1])
    code, result, message = archive.try_run("correction", "undo", deletion)
    assert (code, study[0].SOPInstanceUID in result, "1 had been sent again" in result) == (1, True, True)
    assert "1 instances came back, and 1 cannot be read" in message
    assert_comes_back(archive, study[1:])


def test_an_undo_fetches_a_lost_file_from_its_volume(archive, folder):
    folder.add_to(archive)
    archive.set(copy_quiet_s=0)
    study = archive.store(image())
    has_copies(archive, NEAR=1)
    deletion = delete(archive, study)
    archive.stop()
    archive.file_of(study[0]).unlink()
    folder.take_away()
    assert "volume NEAR is needed" in archive.refuse("correction", "undo", deletion)
    folder.bring_back()
    assert archive.run("correction", "undo", deletion)["restored"] == 1
    assert_comes_back(archive.start(), study)


def test_an_undo_is_refused_if_all_has_been_sent_again(archive):
    study = archive.store(*series(2))
    deletion = delete(archive, study)
    archive.store(*study)
    assert "has been sent again" in archive.refuse("correction", "undo", deletion)


def test_an_undo_is_refused_if_the_last_copy_went_with_its_volume(archive, folder):
    folder.add_to(archive)
    study = archive.store(image())
    migrate(archive, study)
    deletion = delete(archive, study)
    archive.run("volume", "remove", folder.name, "--confirm", "lose 1 files")
    assert "none of its files can be read" in archive.refuse("correction", "undo", deletion)

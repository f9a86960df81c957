import json
import random

import pydicom
import pytest

from tests.support import dcmtk
from tests.support.corrections import and_after_rebuilds, earlier_values, fetched, people
from tests.support.fork_server import Fork
from tests.support.objects import CT, EXPLICIT, IMPLICIT, from_bytes, image, new_uid, series, to_bytes
from tests.support.volumes import assert_comes_back, availability, has_copies, migrate, uid_of
from tests.support.waiting import wait_for
from tests.support.workflow import Reports, ask, calling, commitment_of


def edit(archive, instances, *values):
    return archive.run("study", "edit", uid_of(instances), *values)


def test_an_edit_shows_in_queries_and_retrieves_and_leaves_the_files_alone(archive):
    study = archive.store(*series(3, PatientName="Wrong^Name", AccessionNumber="A1"))
    made = edit(archive, study, "patientname=Right^Name", "AccessionNumber=A2", "(0010,0030)=1970-01-31")
    assert {"attribute": "PatientName", "from": "Wrong^Name", "to": "Right^Name"} in made["changes"]
    for _ in and_after_rebuilds(archive):
        assert archive.find("STUDY", PatientName="Wrong*") == archive.find("STUDY", AccessionNumber="A1") == []
        (answer,) = archive.find("STUDY", PatientName="Right*", AccessionNumber="A2", PatientBirthDate="")
        assert answer.PatientBirthDate == "19700131"
        for sent, got in zip(study, fetched(archive, study, IMPLICIT), strict=True):
            assert (got.PatientName, got.SOPInstanceUID, got.PixelData) == (
                "Right^Name",
                sent.SOPInstanceUID,
                sent.PixelData,
            )
            assert earlier_values(got) == [
                {"AccessionNumber": "A1", "PatientName": "Wrong^Name", "PatientBirthDate": ""}
            ]
            assert got.OriginalAttributesSequence[0].ReasonForTheAttributeModification == "CORRECT"
    assert archive.contents() == [to_bytes(one) for one in study]


def test_edits_are_undone_last_first_and_then_the_first_bytes_come_back(archive):
    study = archive.store(*series(2))
    first, second = edit(archive, study, "PatientID=P2"), edit(archive, study, "PatientID=P3", "StudyID=7")
    assert earlier_values(fetched(archive, study)[0]) == [
        {"PatientID": "P1", "IssuerOfPatientID": ""},
        {"PatientID": "P2", "IssuerOfPatientID": "", "StudyID": ""},
    ]
    assert f"correction {second['id']} has changed" in archive.refuse("correction", "undo", first["id"])
    archive.run("correction", "undo", second["id"])
    assert people(archive) == [("P2", "Phantom^One", 2)]
    archive.run("correction", "undo", first["id"])
    assert "undone already" in archive.refuse("correction", "undo", first["id"])
    for _ in and_after_rebuilds(archive):
        assert people(archive) == [("P1", "Phantom^One", 2)]
        assert_comes_back(archive, study)
    assert [one["state"] for one in archive.run("correction", "list")] == ["done", "done", "undone", "undone"]


def test_instances_that_come_later_follow_the_edit_unless_they_are_someone_elses(archive):
    study = series(2, PatientName="Wrong")
    archive.store(study[0])
    edit(archive, study, "PatientName=Right")
    archive.store(study[1], image(StudyInstanceUID=uid_of(study), PatientID="P9", PatientName="Other"))
    for _ in and_after_rebuilds(archive):
        assert people(archive) == [("P1", "Right", 2), ("P9", "Other", 1)]
        assert sorted(str(one.PatientName) for one in fetched(archive, study)) == ["Other", "Right", "Right"]


def test_the_original_and_the_edited_copy_are_both_duplicates(archive):
    study = archive.store(image())
    edit(archive, study, "PatientName=Right")
    archive.store(*study, *fetched(archive, study, IMPLICIT))
    assert (len(archive.files()), people(archive)) == (1, [("P1", "Right", 1)])
    (forged,) = fetched(archive, study)
    forged.PatientName = "Third"
    with archive.peer(CT) as peer:
        assert peer.store(forged).Status == 0xC111


def test_an_edit_outlasts_a_new_character_set_for_its_station(archive):
    study = archive.store(image(PatientName="Иванов".encode("cp1251")))
    edit(archive, study, "PatientID=P2")
    archive.run("station", "add", "MODALITY", "127.0.0.1", "--charset", "cp1251")
    archive.run("reindex")
    assert people(archive) == [("P2", "Иванов", 1)]
    edit(archive, study, "StudyDescription=Грудь")
    (got,) = fetched(archive, study)
    assert (got.PatientID, got.PatientName, got.StudyDescription) == ("P2", "Иванов", "Грудь")


def test_a_merge_gives_all_studies_to_one_patient_and_keeps_what_only_one_knew(archive):
    archive.store(image(PatientID="4711", PatientName="Doe^Jane", IssuerOfPatientID="HIS"))
    unknown = archive.store(*(image(PatientID="ER-1", PatientName="Unknown", PatientSex="F") for _ in range(2)))
    made = archive.run("patient", "merge", "ER-1", "4711")
    for _ in and_after_rebuilds(archive):
        assert (people(archive), archive.run("conflicts")) == ([("4711", "Doe^Jane", 3)], [])
        (got,) = fetched(archive, unknown)
        assert (got.PatientID, got.IssuerOfPatientID, got.PatientSex) == ("4711", "HIS", "F")
    archive.run("correction", "undo", made["id"])
    assert people(archive) == [("4711", "Doe^Jane", 1), ("ER-1", "Unknown", 2)]
    assert archive.run("patient", "show", "4711")[0]["sex"] == ""


def test_a_study_that_is_moved_keeps_nothing_of_its_first_patient(archive):
    wrong = {"PatientID": "A", "PatientName": "Alpha", "PatientBirthDate": "19500101", "OtherPatientNames": "Al"}
    _, study, _ = archive.store(image(**wrong), image(**wrong), image(PatientID="B", PatientName="Beta"))
    archive.run("study", "move", study.StudyInstanceUID, "B")
    assert people(archive) == [("A", "Alpha", 1), ("B", "Beta", 2)]
    (got,) = fetched(archive, [study])
    assert (got.PatientName, got.PatientBirthDate, got.OtherPatientNames) == ("Beta", "", "")
    assert "PatientComments" not in got


def test_conflicts_name_handles_by_which_they_are_mended(archive):
    study = new_uid()
    archive.store(image(PatientName="Müller"), image(PatientName="Möller", StudyInstanceUID=study))
    archive.store(image(PatientName="Müller", StudyInstanceUID=study))
    assert "stands for 2 people" in archive.refuse("patient", "edit", "P1", "PatientSex=F")
    assert "choose with --patient" in archive.refuse("study", "delete", study)
    right, wrong = (one["handle"] for one in archive.run("conflicts")[0]["patients"])
    assert wrong in archive.try_run("conflicts")[1]
    archive.run("study", "edit", study, "StudyID=7", "--patient", wrong)
    assert sorted(one.StudyID for one in archive.find("STUDY", StudyInstanceUID=study, StudyID="")) == ["", "7"]
    archive.run("patient", "merge", wrong, right)
    assert (people(archive), archive.run("conflicts")) == ([("P1", "Müller", 3)], [])


def test_a_patient_is_edited_in_every_study_and_a_lone_edit_warns(archive):
    one, other = archive.store(image(), image())
    assert "several people" in edit(archive, [one], "PatientName=Lone")["note"]
    archive.run("correction", "undo", 1)
    assert len(archive.run("patient", "edit", "P1", "PatientName=Both", "PatientAddress=Elsewhere")["studies"]) == 2
    assert (people(archive), fetched(archive, [other])[0].PatientAddress) == ([("P1", "Both", 2)], "Elsewhere")
    assert archive.run("patient", "edit", "P1", "PatientName=Both", "PatientAddress=Elsewhere")["id"] is None
    assert "belongs to one study" in archive.refuse("patient", "edit", "P1", "StudyDate=20200101")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("StudyInstanceUID=1.2", "cannot be edited"),
        ("Rows=3", "cannot be edited"),
        ("PatientNam=X", "did you mean PatientName"),
        ("Doe", "needs quotes"),
        ("PatientBirthDate=01/02/1970", "such as 1970-01-31"),
        ("PatientBirthDate=19700231", "such as 1970-01-31"),
        ("StudyTime=25:00", "a time such as"),
        ("PatientSex=W", "M, F or O"),
        ("PatientWeight=72,5", "such as 72.5"),
        ("AccessionNumber=" + "1" * 17, "16 characters"),
        ("PatientName=" + "x" * 65, "64 characters"),
        ("PatientName=a^b^c^d^e^f", "Family^Given"),
        ("PatientID=A\\B", "backslash"),
        ("PatientName=A\x1b[2J", "control characters"),
    ],
)
def test_a_value_that_dicom_cannot_hold_is_refused(shared, value, message):
    study = shared.store(image())
    assert message in shared.refuse("study", "edit", uid_of(study), value)
    assert shared.run("correction", "list") == []


def test_the_audit_log_says_who_changed_what_and_names_no_patient(archive):
    study = archive.store(image(PatientID="SECRET1"), image(PatientID="SECRET2"))
    edit(archive, study, "PatientName=Secret^Name", "Occupation=Secret", "--patient=SECRET1")
    archive.run("patient", "merge", "SECRET1", "SECRET2")
    archive.refuse("patient", "edit", "SECRET3", "PatientName=Secret", "Name")
    archive.run("study", "delete", uid_of(study))
    written = (archive.data / "service/audit.jsonl").read_text()
    assert "secret" not in (written + archive.log).lower()
    assert f"study edit {uid_of(study)} PatientName=... Occupation=..." in written
    assert all(what in written for what in ("patient merge", f"study delete {uid_of(study)}"))


def test_an_export_has_the_edit_and_takes_the_place_of_an_earlier_one(archive, tmp_path):
    study = archive.store(image(StudyDate="20200101", StudyTime="1200", StudyID="1", SeriesNumber=1, InstanceNumber=1))
    archive.run("export", uid_of(study), tmp_path / "stick")
    edit(archive, study, "PatientName=Right")
    archive.run("export", uid_of(study), tmp_path / "stick")
    (path,) = (one for one in (tmp_path / "stick").rglob("*") if one.is_file() and one.name != "DICOMDIR")
    assert pydicom.dcmread(path).PatientName == "Right"
    assert "Phantom" not in dcmtk.run("dcmdump", tmp_path / "stick/DICOMDIR").stdout


def test_a_deleted_study_is_gone_until_it_is_brought_back(archive):
    study, other = archive.store(*series(2)), archive.store(image())
    made = archive.run("study", "delete", uid_of(study))
    archive.set(commitment_wait_s=0)
    for _ in and_after_rebuilds(archive):
        assert people(archive) == [("P1", "Phantom^One", 1)]
        assert archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=uid_of(study))[1] == []
        assert [(one["id"], one["instances"]) for one in archive.run("bin", "list")] == [(made["id"], 2)]
    reports = Reports()
    with calling(archive.port, "1.2.840.10008.1.20.1", handlers=reports.handlers) as association:
        ask(association, commitment_of(*study, *other))
        assert [one.FailureReason for one in reports.first().FailedSOPSequence] == [0x0112, 0x0112]
    archive.run("correction", "undo", made["id"])
    for _ in and_after_rebuilds(archive):
        assert_comes_back(archive, study)
        assert archive.run("bin", "list") == []


def test_a_series_or_an_instance_is_deleted_alone(archive):
    first = archive.store(*series(2))
    second = archive.store(*series(2, StudyInstanceUID=uid_of(first)))
    archive.run("series", "delete", first[0].SeriesInstanceUID)
    archive.run("instance", "delete", second[0].SOPInstanceUID)
    assert_comes_back(archive, second[1:])
    assert "there is no series" in archive.refuse("series", "delete", first[0].SeriesInstanceUID)


@pytest.mark.parametrize("ending", [("correction", "undo", 1), ("bin", "empty", "--confirm", "erase 1 deletions")])
def test_what_is_sent_again_after_its_deletion_is_stored_whatever_becomes_of_the_bin(archive, ending):
    study = archive.store(*series(2))
    archive.run("study", "delete", uid_of(study))
    study[1].ImageComments = "mended"
    archive.store(*study)
    for _ in and_after_rebuilds(archive):
        assert_comes_back(archive, study)
    archive.run(*ending)
    for _ in and_after_rebuilds(archive):
        assert_comes_back(archive, study)


def test_earlier_versions_go_and_come_back_with_their_instance(archive):
    archive.set(duplicates="replace")
    study = archive.store(image(ImageComments="first"))
    study[0].ImageComments = "second"
    archive.store(*study)
    archive.run("study", "delete", uid_of(study))
    archive.run("reindex")
    assert people(archive) == []
    archive.run("correction", "undo", 1)
    assert_comes_back(archive, study)
    archive.run("study", "delete", uid_of(study))
    archive.run("bin", "empty", "--confirm", "erase 1 deletions")
    assert archive.files() == []


def test_a_pinned_study_is_not_deleted(archive):
    study = archive.store(image())
    archive.run("study", "pin", uid_of(study))
    assert "pinned" in archive.refuse("study", "delete", uid_of(study))


def test_the_bin_is_emptied_from_every_tier_when_its_time_is_up(archive, folder):
    folder.add_to(archive)
    study, kept = archive.store(*series(2)), archive.store(image())
    migrate(archive, study)
    archive.run("study", "delete", uid_of(study))
    assert "--confirm" in archive.refuse("bin", "empty")
    assert all(map(folder.has, study))
    archive.set(bin_days=0)
    wait_for(lambda: not any(map(folder.has, study)))
    assert (archive.contents(), list(archive.partition.rglob("*.card"))) == ([to_bytes(kept[0])], [])
    assert "its files are gone" in archive.refuse("correction", "undo", 1)


def test_a_study_is_corrected_while_its_volume_is_on_the_shelf(archive, folder):
    folder.add_to(archive, "--offline")
    study = archive.store(*series(2))
    migrate(archive, study)
    archive.stop()
    folder.take_away()
    archive.start()
    edit(archive, study, "PatientName=Right")
    archive.run("correction", "undo", archive.run("study", "delete", uid_of(study))["id"])
    archive.run("reindex")
    assert (people(archive), availability(archive, study)) == ([("P1", "Right", 2)], "OFFLINE")
    folder.bring_back()
    assert [one.PatientName for one in fetched(archive, study)] == ["Right"] * 2
    assert all(map(folder.has, study))


def test_the_volumes_bring_the_corrections_to_a_new_appliance(archive, volume, successor):
    archive.set(copy_quiet_s=0)
    edited, deleted = archive.store(*series(2)), archive.store(image(PatientID="GONE"))
    has_copies(archive, **{volume.name: 3})
    edit(archive, edited, "PatientName=Right")
    archive.run("correction", "undo", edit(archive, edited, "PatientName=Mistake")["id"])
    archive.run("study", "delete", uid_of(deleted))
    wait_for(lambda: len(volume.paths("DEFAULT/CORRECT")) == 4)
    archive.kill()
    volume.add_to(successor)
    successor.run("volume", "scan", volume.name)
    successor.run("station", "add", "*", "127.0.0.1")
    assert people(successor.start()) == [("P1", "Right", 2)]
    assert fetched(successor, edited)[0].PatientName == "Right"
    successor.run("correction", "undo", successor.run("bin", "list")[0]["id"])
    assert_comes_back(successor, deleted)


def test_a_damaged_record_is_reported_and_mended_from_the_index(archive):
    study = archive.store(image())
    edit(archive, study, "PatientName=Right")
    (record,) = (archive.partition / "corrections").iterdir()
    record.write_bytes(record.read_bytes().replace(b"Right", b"Wrong"))
    assert "does not match its checksum" in archive.try_run("verify")[1]
    archive.run("reindex")
    assert (archive.run("verify")["problems"], people(archive)) == ([], [("P1", "Right", 1)])


def test_a_study_with_a_lost_file_is_edited_and_still_reports_that_file(archive):
    study = archive.store(*series(2))
    archive.file_of(study[0]).unlink()
    edit(archive, study, "PatientName=Right")
    final, (received,) = archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=uid_of(study))
    assert (final.Status, from_bytes(received).PatientName, people(archive)) == (0xB000, "Right", [("P1", "Right", 2)])


@pytest.mark.parametrize(
    ("words", "after"),
    [
        (["patient", "merge", "A", "B"], [("B", "Beta", 5)]),
        (["study", "delete", "1.2.3"], [("A", "Alpha", 2), ("B", "Beta", 1)]),
    ],
)
def test_a_kill_at_any_step_leaves_all_of_a_correction_or_none(archive, tmp_path, words, after):
    alpha = {"PatientID": "A", "PatientName": "Alpha"}
    archive.store(*series(2, **alpha), *series(2, StudyInstanceUID="1.2.3", **alpha))
    archive.store(image(PatientID="B", PatientName="Beta"))
    before, fuse, outcomes = people(archive), tmp_path / "fuse", []
    command = ["tests.support.mortal", "--data", archive.data, *words]
    for steps in range(1, 50):
        fuse.write_text(str(steps))
        code = Fork(*command, env={"KILL_AFTER": str(fuse), "KILL_THREADS": "MainThread"}).wait()
        assert people(archive) in (before, after)
        outcomes.append(len(list(archive.partition.glob("corrections/*"))) % 2)
        if outcomes[-1]:  # The running service finishes it.
            wait_for(lambda: people(archive) == after)
            archive.run("correction", "undo", archive.run("correction", "list")[0]["id"])
        assert people(archive) == before
        if not code:
            break
    assert (code, set(outcomes[:-1]), archive.run("verify")["problems"]) == (0, {0, 1}, [])


def test_any_order_of_corrections_and_arrivals_reindexes_to_the_same(archive):
    chance, studies = random.Random(7), [new_uid() for _ in range(4)]

    def state():
        keys = {"SOPInstanceUID": "", "PatientID": "", "PatientName": "", "StudyID": ""}
        return sorted(json.dumps(one.to_json_dict()) for one in archive.find("IMAGE", **keys))

    for step in range(60):
        at, who = chance.randrange(4), f"P{chance.randrange(4)}"
        if step < 4 or chance.random() < 0.3:
            archive.store(image(StudyInstanceUID=studies[at], PatientID=f"P{at}", PatientName=f"N{at}"))
            continue
        choices = [
            ("study", "edit", studies[at], f"StudyID={step}"),
            ("study", "move", studies[at], who),
            ("patient", "merge", f"P{at}", who),
            ("study", "delete", studies[at]),
            ("correction", "undo", chance.randrange(1, step)),
        ]
        assert "Traceback" not in archive.try_run(*chance.choice(choices))[2]
    assert len({one["what"].rstrip("0123456789") for one in archive.run("correction", "list", "--limit", 99)}) == 5
    before = state()
    for _ in and_after_rebuilds(archive):
        assert state() == before
    for study in archive.find("STUDY", StudyInstanceUID="", PatientID=""):
        assert study.PatientID in {one.PatientID for one in fetched(archive, [study])}

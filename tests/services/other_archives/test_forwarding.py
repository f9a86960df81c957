import threading

import pytest

from tests.support import dcmtk
from tests.support.certificates import Hospital
from tests.support.objects import CT, EXPLICIT, from_bytes, image, series, to_bytes
from tests.support.orthanc import orthanc
from tests.support.peer import MOVE, PATIENT_MOVE, Peer, counts
from tests.support.volumes import uid_of
from tests.support.waiting import free_port, wait_for


def move(archive, level="STUDY", **keys):
    with archive.peer(PATIENT_MOVE if level == "PATIENT" else MOVE) as peer:
        return peer.move("DEST", level, **keys)


def contents(instances):
    return sorted(map(to_bytes, instances))


@pytest.fixture
def receiver(archive, neighbour, destination):
    """A destination that both archives know."""
    neighbour.join(archive, "--forward-moves")
    made = destination(archive)
    neighbour.run("station", "add", "DEST", "127.0.0.1", made.port)
    return made


def test_a_study_goes_straight_from_the_other_archive_with_counts_and_priority(archive, neighbour, receiver):
    study = neighbour.store(*series(3))
    with archive.peer(MOVE) as peer:
        peer.request(0x21, "STUDY", {"StudyInstanceUID": uid_of(study)}, MoveDestination="DEST", Priority=1)
        *pending, final = peer.responses()
    assert (final.Status, counts(final), sorted(receiver.received)) == (0, (3, 0, 0), contents(study))
    assert [one.NumberOfRemainingSuboperations for one in pending] == [2, 1, 0]
    assert ({one.Priority for one in receiver.requests}, archive.files()) == ({1}, [])


@pytest.mark.parametrize(("level", "count"), [("PATIENT", 6), ("STUDY", 5), ("SERIES", 3), ("IMAGE", 2)])
def test_each_instance_goes_once_when_both_archives_hold_a_part(archive, neighbour, receiver, level, count):
    first = series(3)
    instances = [*first, *series(2, StudyInstanceUID=uid_of(first)), image(), image(PatientID="OTHER")]
    archive.store(first[0])
    neighbour.store(*instances)
    keys = {"StudyInstanceUID": uid_of(first), "SeriesInstanceUID": first[0].SeriesInstanceUID}
    keys["SOPInstanceUID"] = [one.SOPInstanceUID for one in first[:2]]
    keys = dict(list(keys.items())[: ["PATIENT", "STUDY", "SERIES", "IMAGE"].index(level)]) or {"PatientID": "P1"}
    final = move(archive, level, **keys)[-1]
    assert (final.Status, counts(final), sorted(receiver.received)) == (0, (count, 0, 0), contents(instances[:count]))


def test_a_relational_move_that_names_no_study_is_passed_on(archive, neighbour, receiver):
    study = neighbour.store(*series(2))
    assert counts(move(archive, "SERIES", SeriesInstanceUID=study[0].SeriesInstanceUID)[-1]) == (2, 0, 0)


def test_it_comes_by_way_of_us_for_a_get_and_for_a_destination_that_is_not_known_there(archive, neighbour, receiver):
    neighbour.run("station", "remove", "DEST")
    moved, got = neighbour.store(*series(2)), neighbour.store(*series(2))
    final = move(archive, StudyInstanceUID=uid_of(moved))[-1]
    assert (final.Status, counts(final), sorted(receiver.received)) == (0, (2, 0, 0), contents(moved))
    final, received = archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=uid_of(got))
    assert (final.Status, sorted(received)) == (0, contents(got))
    neighbour.run("station", "remove", "arm")
    final = move(archive, StudyInstanceUID=uid_of(neighbour.store(image())))[-1]
    assert (final.Status, "OLD: it does not know our AE title" in final.ErrorComment) == (0xA702, True)


def test_it_comes_by_way_of_us_for_a_destination_that_needs_tls(archive, neighbour, receiver, tmp_path):
    hospital, folder = Hospital.make(tmp_path), tmp_path / "received"
    folder.mkdir()
    hospital.enrol(archive).run("station", "remove", "DEST")
    archive.run("station", "add", "DEST", "127.0.0.1", port := free_port(), "--tls")
    study = neighbour.store(*series(2))
    with dcmtk.storescp(port, "+tls", hospital.peer.key, hospital.peer.certificate, "-ic", "-od", folder):
        assert counts(move(archive, StudyInstanceUID=uid_of(study))[-1]) == (2, 0, 0)
    assert (len(list(folder.iterdir())), receiver.received) == (2, [])


def test_our_corrections_hold_for_what_the_other_archive_has(archive, neighbour, receiver):
    study = neighbour.store(*series(3))
    archive.store(*study[:2])
    archive.run("instance", "delete", study[0].SOPInstanceUID)
    archive.run("study", "edit", uid_of(study), "PatientName=Right")
    assert counts(move(archive, StudyInstanceUID=uid_of(study))[-1]) == (2, 0, 0)
    assert [(one.InstanceNumber, one.PatientName) for one in map(from_bytes, receiver.received)] == [
        (2, "Right"),
        (3, "Right"),
    ]


def test_its_failures_are_ours(archive, neighbour, receiver):
    study = neighbour.store(*series(2))
    neighbour.file_of(study[0]).unlink()
    final = move(archive, StudyInstanceUID=uid_of(study))[-1]
    assert (final.Status, counts(final)) == (0xB000, (1, 1, 0))
    assert final.identifier.FailedSOPInstanceUIDList == study[0].SOPInstanceUID


def test_an_archive_that_is_down_fails_only_what_it_alone_may_have(archive, neighbour, receiver):
    study = archive.store(image())
    neighbour.kill()
    assert move(archive, StudyInstanceUID=uid_of(study))[-1].Status == 0
    assert move(archive, "PATIENT", PatientID="P1")[-1].Status == 0xB000
    final = move(archive, StudyInstanceUID="1.2.3")[-1]
    assert (final.Status, final.ErrorComment[:20]) == (0xA702, "OLD: nothing listens")


def test_a_cancel_is_passed_on(archive, neighbour, destination):
    go_on = threading.Event()
    neighbour.join(archive, "--forward-moves")
    receiver = destination(archive, on_store=lambda event: 0 if go_on.wait(60) else 1)
    neighbour.run("station", "add", "DEST", "127.0.0.1", receiver.port)
    study = neighbour.store(*series(50))
    with archive.peer(MOVE) as peer:
        peer.request(0x21, "STUDY", {"StudyInstanceUID": uid_of(study)}, MoveDestination="DEST")
        wait_for(lambda: receiver.received)
        peer.send(peer.cancel_pdu())
        go_on.set()
        assert peer.responses()[-1].Status == 0xFE00
    neighbour.wait_for_log("C-MOVE to DEST, .* status FE00")
    assert len(receiver.received) < 50


def test_a_restriction_binds_forwarded_moves(archive, neighbour, receiver):
    archive.run("station", "add", "MODALITY", "127.0.0.1", "--restrict", "InstitutionName=North")
    north, south = neighbour.store(image(InstitutionName="North"), image(InstitutionName="South"))
    move(archive, "PATIENT", PatientID="P1")
    move(archive, StudyInstanceUID=south.StudyInstanceUID)
    move(archive, "SERIES", SeriesInstanceUID=south.SeriesInstanceUID)
    assert receiver.received == [to_bytes(north)]


@pytest.mark.parametrize("knows_destination", [True, False])
def test_a_study_in_orthanc_is_moved_as_ours(archive, destination, tmp_path, knows_destination):
    receiver, study, port = destination(archive), series(3), free_port()
    known = {"us": ["arm", "127.0.0.1", archive.port]} | (
        {"dest": ["DEST", "127.0.0.1", receiver.port]} if knows_destination else {}
    )
    archive.store(study[0])
    archive.run("station", "add", "ORTHANC", "127.0.0.1", port, "--forward-moves")
    with orthanc(tmp_path / "orthanc", port, DicomModalities=known):
        with Peer(port).associate([CT], called="ORTHANC") as peer:
            assert [peer.store(one).Status for one in study] == [0] * 3
        final = move(archive, StudyInstanceUID=uid_of(study))[-1]
    assert (final.Status, counts(final)) == (0, (3, 0, 0))
    assert sorted(one.AffectedSOPInstanceUID for one in receiver.requests) == sorted(
        one.SOPInstanceUID for one in study
    )
    assert len(archive.files()) == (1 if knows_destination else 3)

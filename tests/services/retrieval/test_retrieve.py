import socket
import threading

import psutil
import pydicom
import pytest
from pydicom import uid
from pynetdicom import AllStoragePresentationContexts

from tests.support.corpus import SPECIMENS
from tests.support.objects import CT, EXPLICIT, IMPLICIT, element, from_bytes, image, new_uid, series, spliced, to_bytes
from tests.support.peer import (
    AC,
    GET,
    MOVE,
    PATIENT_GET,
    RELEASE_RP,
    RELEASE_RQ,
    Peer,
    associate_pdu,
    counts,
    item,
    pdu,
)
from tests.support.waiting import free_port, wait_for

MR = uid.MRImageStorage


def move(archive, instance, to="DEST"):
    with archive.peer(MOVE) as peer:
        return peer.move(to, "STUDY", StudyInstanceUID=instance.StudyInstanceUID)


def begin_move(archive, instance, **options):
    peer = archive.peer(MOVE)
    peer.request(0x21, "STUDY", {"StudyInstanceUID": instance.StudyInstanceUID}, MoveDestination="DEST", **options)
    return peer


def test_a_move_uses_one_association_counts_down_names_its_originator_and_releases(shared, destination):
    instances, peer = shared.store(*series(3)), destination(shared)
    *pending, final = move(shared, instances[0])
    assert [(one.Status, one.NumberOfRemainingSuboperations) for one in pending] == [
        (0xFF00, 2),
        (0xFF00, 1),
        (0xFF00, 0),
    ]
    assert (final.Status, counts(final)) == (0, (3, 0, 0))
    assert peer.received == [to_bytes(one) for one in instances]
    assert {(one.MoveOriginatorApplicationEntityTitle, one.MoveOriginatorMessageID) for one in peer.requests} == {
        ("MODALITY", 7)
    }
    assert peer.ended() == ["released"]


def test_uid_lists_and_relational_retrieves_select_exactly(shared):
    first, second = shared.store(*series(3)), shared.store(*series(2))
    both = [first[0].StudyInstanceUID, second[0].StudyInstanceUID]
    for level, keys, expected in (
        ("STUDY", {"StudyInstanceUID": both}, first + second),
        ("SERIES", {"SeriesInstanceUID": second[0].SeriesInstanceUID}, second),
        ("IMAGE", {"SOPInstanceUID": [first[1].SOPInstanceUID, second[1].SOPInstanceUID]}, [first[1], second[1]]),
        ("IMAGE", {"StudyInstanceUID": both[0], "SOPInstanceUID": second[0].SOPInstanceUID}, []),
    ):
        final, received = shared.get(CT, [EXPLICIT], level, **keys)
        assert (final.Status, sorted(received)) == (0, sorted(map(to_bytes, expected)))


@pytest.mark.parametrize("keys", [{}, {"PatientID": ""}, {"PatientID": "*"}, {"PatientID": "P?"}])
def test_a_retrieve_without_an_exact_key_does_not_send_the_whole_archive(shared, keys):
    shared.store(image())
    with shared.peer(PATIENT_GET, CT, roles={CT: (0, 1)}) as peer:
        assert [(one.Status, one.OffendingElement) for one in peer.get("PATIENT", **keys)] == [(0xA900, 0x00100020)]


def test_an_unknown_destination_is_a801_and_an_unreachable_one_a702(shared):
    (instance,) = shared.store(image())
    assert move(shared, instance, "NOBODY")[-1].Status == 0xA801
    shared.run("station", "add", "OFF", "127.0.0.1", free_port())
    final = move(shared, instance, "OFF")[-1]
    assert (final.Status, counts(final)) == (0xA702, (0, 1, 0))
    assert "nothing listens" in final.ErrorComment


@pytest.mark.parametrize(
    "damage", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-1] + b"!")]
)
def test_one_of_three_files_damaged_gives_b000_with_its_uid(archive, destination, damage):
    instances, peer = archive.store(*series(3)), destination(archive)
    damage(archive.file_of(instances[1]))
    final = move(archive, instances[0])[-1]
    assert (final.Status, counts(final)) == (0xB000, (2, 1, 0))
    assert final.identifier.FailedSOPInstanceUIDList == instances[1].SOPInstanceUID
    assert (peer.received, peer.ended()) == ([to_bytes(instances[0]), to_bytes(instances[2])], ["released"])


def test_the_destinations_warnings_and_failures_are_counted(shared, destination):
    answers = iter([0xB000, 0xA700, 0])
    instances, _ = shared.store(*series(3)), destination(shared, on_store=lambda _: next(answers))
    final = move(shared, instances[0])[-1]
    assert (final.Status, counts(final), final.ErrorComment) == (0xB000, (1, 1, 1), "the peer answered A700")


def test_a_destination_that_aborts_costs_one_instance(shared, destination):
    instances = shared.store(*series(3))
    bad = instances[1].SOPInstanceUID
    destination(
        shared, on_store=lambda event: event.assoc.abort() if event.request.AffectedSOPInstanceUID == bad else 0
    )
    final = move(shared, instances[0])[-1]
    assert (counts(final), final.identifier.FailedSOPInstanceUIDList) == ((2, 1, 0), bad)


@pytest.fixture(scope="module")
def mixed(shared):
    """One study of one class, stored as RLE, JPEG-LS, JPEG 2000 and native."""
    study, instances = new_uid(), []
    for name in ("MR_small_RLE.dcm", "MR_small_jpeg_ls_lossless.dcm", "MR_small_jp2klossless.dcm", "MR_small.dcm"):
        instance = pydicom.dcmread(SPECIMENS[name].path)
        instance.StudyInstanceUID, instance.SOPInstanceUID = study, new_uid()
        with shared.peer((MR, [SPECIMENS[name].syntax])) as peer:
            assert peer.store(instance).Status == 0
        instances.append(instance)
    return instances


def test_each_stored_syntax_gets_a_context_and_goes_as_it_is(shared, destination, mixed):
    stored = [instance.file_meta.TransferSyntaxUID for instance in mixed]
    peer = destination(shared, classes=[MR], syntaxes=[IMPLICIT, *stored])
    assert move(shared, mixed[0])[-1].Status == 0
    (proposal,) = peer.proposals
    offered = [*stored[:3], uid.JPEGLosslessSV1, *stored[3:]]  # For the instance in JPEG 2000.
    assert [context.transfer_syntax for context in proposal[:-1]] == [[one] for one in offered]
    assert IMPLICIT in proposal[-1].transfer_syntax
    assert (peer.syntaxes, peer.received) == (stored, [to_bytes(one) for one in mixed])


@pytest.mark.parametrize(("options", "syntaxes"), [([], [IMPLICIT]), (["--implicit-only"], uid.AllTransferSyntaxes)])
def test_an_implicit_only_destination_gets_the_same_pixels(shared, destination, mixed, options, syntaxes):
    peer = destination(shared, *options, classes=[MR], syntaxes=syntaxes)
    assert counts(move(shared, mixed[0])[-1]) == (4, 0, 0)
    assert peer.syntaxes == [IMPLICIT] * 4
    assert [from_bytes(data, IMPLICIT).PixelData for data in peer.received] == [mixed[-1].PixelData] * 4


def test_decoding_runs_in_another_process_which_may_die(shared, mixed):
    for _ in range(2):
        assert shared.get(MR, [EXPLICIT], "IMAGE", SOPInstanceUID=mixed[0].SOPInstanceUID)[0].Status == 0
        (worker,) = psutil.Process(shared.process.pid).children()
        worker.kill()
        wait_for(lambda worker=worker: worker.status() == psutil.STATUS_ZOMBIE and worker.num_threads() == 1)


def test_pixels_are_never_made_lossy_for_a_destination(shared):
    (instance,) = shared.store(image())
    final, received = shared.get(CT, [uid.JPEGBaseline8Bit], "IMAGE", SOPInstanceUID=instance.SOPInstanceUID)
    assert (final.Status, received) == (0xA702, [])


def test_an_instance_that_cannot_be_converted_fails_alone(shared, destination):
    first, bad, last = series(3)
    with shared.peer(CT) as sender:
        for instance, data in ((first, None), (bad, spliced(bad, element(0x00081140, "LO", b"text"))), (last, None)):
            assert sender.store(instance, data).Status == 0
    peer = destination(shared, syntaxes=[IMPLICIT])
    final = move(shared, first)[-1]
    assert (final.Status, final.identifier.FailedSOPInstanceUIDList) == (0xB000, bad.SOPInstanceUID)
    assert (peer.received, peer.ended()) == ([to_bytes(first, IMPLICIT), to_bytes(last, IMPLICIT)], ["released"])


def test_more_classes_than_one_association_holds_use_a_second(shared, destination):
    classes, study = [context.abstract_syntax for context in AllStoragePresentationContexts[:70]], new_uid()
    instances = shared.store(*(image(SOPClassUID=one, StudyInstanceUID=study) for one in classes))
    peer = destination(shared, classes=classes)
    assert counts(move(shared, instances[0])[-1]) == (70, 0, 0)
    assert [len(proposal) for proposal in peer.proposals] == [128, 12]


def test_a_sloppy_acceptance_and_a_small_maximum_pdu_are_honoured(shared):
    (instance,) = shared.store(image(size=64))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        shared.run("station", "add", "DEST", "127.0.0.1", listener.getsockname()[1])
        with begin_move(shared, instance) as requester, Peer(sock=listener.accept()[0]) as peer:
            peer.read_pdu()
            contexts = item(0x21, bytes([1, 0, 4, 0]) + item(0x40, "")) + item(
                0x21, bytes([3, 0, 0, 0]) + item(0x40, EXPLICIT + "\0")
            )
            peer.send(associate_pdu(AC, "\xff\x01junk", "\0" * 16, contexts, max_pdu=1001))
            peer.answer_store(peer.read_message())
            assert peer.read_pdu()[0] == RELEASE_RQ
            peer.send(pdu(RELEASE_RP, bytes(4)))
            peer.close()
            assert requester.responses()[-1].Status == 0
    assert peer.received == [to_bytes(instance)]
    assert max(peer.pdu_sizes) <= 1001


def test_a_slow_object_brings_pending_responses_and_no_inactivity_abort(archive, destination):
    go = threading.Event()
    (instance,), _ = archive.store(image()), destination(archive, on_store=lambda _: go.wait(60) and 0)
    archive.set(pending_interval_s=1, inactivity_timeout_s=1)
    with begin_move(archive, instance) as peer:
        assert [peer.read_message().NumberOfRemainingSuboperations for _ in range(3)] == [1, 1, 1]
        go.set()
        assert peer.responses()[-1].Status == 0


def test_a_destination_that_never_answers_times_out(archive, destination):
    go = threading.Event()
    (instance,), _ = archive.store(image()), destination(archive, on_store=lambda _: go.wait(60) and 0)
    archive.set(response_timeout_s=1)
    final = move(archive, instance)[-1]
    go.set()
    assert (final.Status, final.ErrorComment) == (0xA702, "DEST: the peer was silent for 1 s")


@pytest.mark.parametrize("during", [0, 1, 3])
def test_cancel_at_any_moment_of_a_move_ends_with_fe00_and_a_release(shared, destination, during):
    instances, begun = shared.store(*series(3)), threading.Event()

    def on_store(_):
        if len(peer.received) == during and begun.wait(60):
            requester.send(requester.cancel_pdu())
        return 0

    peer = destination(shared, on_store=on_store)
    with begin_move(shared, instances[0], cancel=during == 0) as requester:
        begun.set()
        final = requester.responses()[-1]
    assert (final.Status, final.NumberOfRemainingSuboperations, counts(final)) == (0xFE00, 3 - during, (during, 0, 0))
    assert "aborted" not in peer.ended()


def test_cancel_during_a_get_ends_with_fe00(shared):
    instances = shared.store(*series(3))
    with shared.peer(GET, CT, roles={CT: (0, 1)}) as peer:
        peer.request(0x10, "STUDY", {"StudyInstanceUID": instances[0].StudyInstanceUID})
        request = peer.read_message()
        peer.send(peer.cancel_pdu())
        peer.answer_store(request)
        final = peer.responses()[-1]
    assert (final.Status, counts(final)) == (0xFE00, (1, 0, 0))


def test_a_get_without_role_selection_fails_unless_the_station_is_let_through(shared):
    (instance,) = shared.store(image())
    with shared.peer(GET, CT) as peer:
        final = peer.get("STUDY", StudyInstanceUID=instance.StudyInstanceUID)[-1]
    assert (final.Status, counts(final)) == (0xA702, (0, 1, 0))
    assert "no SCP role" in final.ErrorComment
    shared.run("station", "add", "NOROLE", "127.0.0.1", "--get-without-role", "--rights", "retrieve")
    with shared.peer(GET, CT, calling="NOROLE") as peer:
        assert peer.get("STUDY", StudyInstanceUID=instance.StudyInstanceUID)[-1].Status == 0
    assert peer.received == [to_bytes(instance)]


def test_the_operator_can_abort_a_move_that_is_stuck(archive, destination):
    go = threading.Event()
    instances, peer = archive.store(*series(2)), destination(archive, on_store=lambda _: go.wait(60) and 0)
    requester = begin_move(archive, instances[0])
    wait_for(lambda: peer.received)
    (listed,) = archive.run("association", "list")
    assert listed["activity"] == "C-MOVE to DEST"
    archive.run("association", "abort", listed["id"])
    with pytest.raises(ConnectionError, match="PDU 7"):
        requester.responses()
    go.set()
    requester.close()
    assert (peer.ended(), len(peer.received)) == (["aborted"], 1)

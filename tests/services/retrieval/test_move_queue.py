import threading
from contextlib import ExitStack

from tests.support.objects import CT, image
from tests.support.peer import ECHO, FIND, MOVE
from tests.support.volumes import migrate, uid_of
from tests.support.waiting import wait_for

MEDIUM, HIGH, LOW = range(3)


def ask_to_move(peer, instance, priority, to="DEST"):
    keys = {"StudyInstanceUID": instance.StudyInstanceUID}
    peer.request(0x21, "STUDY", keys, MoveDestination=to, Priority=priority)
    return peer


def test_waiting_moves_start_in_the_order_of_their_priority(archive, destination):
    go_on = threading.Event()
    receiver = destination(archive, on_store=lambda event: 0 if go_on.wait(60) else 1)
    archive.set(moves_at_once=1, pending_interval_s=1)
    instances = archive.store(*(image() for _ in range(5)))
    with ExitStack() as stack:
        peers = []
        for instance, priority in zip(instances, (LOW, LOW, MEDIUM, HIGH, HIGH), strict=True):
            peers.append(ask_to_move(stack.enter_context(archive.peer(MOVE)), instance, priority))
            assert peers[-1].read_message().Status == 0xFF00
        peers[4].send(peers[4].cancel_pdu())
        assert peers[4].responses()[-1].Status == 0xFE00
        go_on.set()
        assert [peer.responses()[-1].Status for peer in peers[:4]] == [0] * 4
    assert [one.AffectedSOPInstanceUID for one in receiver.requests] == [
        instances[at].SOPInstanceUID for at in (0, 3, 2, 1)
    ]


def test_a_destination_gets_no_more_moves_than_its_limit_and_holds_up_no_other(archive, destination, neighbour):
    go_on = threading.Event()
    receiver = destination(archive, on_store=lambda event: 0 if go_on.wait(60) else 1)
    archive.join(neighbour)
    archive.set(moves_per_station=1, pending_interval_s=1)
    (instance,) = archive.store(image())
    with archive.peer(MOVE) as first, archive.peer(MOVE) as second, archive.peer(MOVE) as other:
        for peer in (first, second):
            assert ask_to_move(peer, instance, HIGH).read_message().Status == 0xFF00
        assert ask_to_move(other, instance, LOW, to="OLD").responses()[-1].Status == 0
        assert len(wait_for(lambda: receiver.requests)) == 1
        go_on.set()
        assert [peer.responses()[-1].Status for peer in (first, second)] == [0, 0]


def test_a_reserved_turn_lets_a_high_priority_move_past(archive, destination):
    go_on = threading.Event()
    receiver = destination(archive, on_store=lambda event: 0 if event.request.Priority == HIGH or go_on.wait(60) else 1)
    archive.set(moves_at_once=2, reserved_associations=1, pending_interval_s=1)
    (instance,) = archive.store(image())
    with archive.peer(MOVE) as first, archive.peer(MOVE) as second, archive.peer(MOVE) as urgent:
        for peer in (first, second):
            assert ask_to_move(peer, instance, MEDIUM).read_message().Status == 0xFF00
        assert ask_to_move(urgent, instance, HIGH).responses()[-1].Status == 0
        assert [one.Priority for one in receiver.requests] == [MEDIUM, HIGH]
        go_on.set()
        assert [peer.responses()[-1].Status for peer in (first, second)] == [0, 0]


def test_reserved_associations_serve_only_high_priority_moves_until_another_is_free(archive, destination):
    destination(archive)
    (instance,) = archive.store(image())
    wait_for(lambda: not archive.run("association", "list"))
    archive.set(max_associations=2, reserved_associations=1)
    with ExitStack() as stack:
        with archive.peer(ECHO):
            assert archive.peer(CT).rejection == archive.peer(FIND).rejection == (2, 3, 2)
            reserved = stack.enter_context(archive.peer(MOVE, CT))
            assert archive.peer(MOVE).rejection == (2, 3, 2)
            assert ask_to_move(reserved, instance, MEDIUM).responses()[-1].Status == 0xA702
            assert reserved.store(image()).Status == 0xA700
            assert ask_to_move(reserved, instance, HIGH).responses()[-1].Status == 0
        assert ask_to_move(reserved, instance, MEDIUM).responses()[-1].Status == 0
        assert archive.peer(CT).rejection == (2, 3, 2)


def test_a_moves_priority_is_that_of_the_recall_that_it_causes(archive, folder):
    folder.add_to(archive, "--offline")
    study = archive.store(image())
    migrate(archive, study)
    archive.stop()
    folder.take_away()
    with archive.start().peer(MOVE) as peer:
        for priority, name in ((LOW, "low"), (HIGH, "high"), (MEDIUM, "high")):
            ask_to_move(peer, study[0], priority, to="arm").responses()
            assert [(one["subject"], one["priority"]) for one in archive.run("job", "list")] == [(uid_of(study), name)]

"""Timers, slots and broken peers."""

from contextlib import ExitStack

import pytest

from appliance.daemon.associations.slots import GRACE_S
from tests.support.objects import CT, image, to_bytes
from tests.support.peer import ABORT, AC, DATA, ECHO, RELEASE_RQ, Peer, associate_pdu, command_bytes, item, pdu, pdv
from tests.support.waiting import wait_for

ECHO_COMMAND = command_bytes(False, CommandField=0x30, MessageID=1, AffectedSOPClassUID=ECHO)


def echoing(archive, source):
    return Peer(archive.port, source=source).associate([ECHO])


def test_32_associations_are_served_and_one_more_is_rejected_for_now(archive):
    peers = [archive.peer(ECHO) for _ in range(32)]
    with archive.peer(ECHO) as extra:
        assert extra.rejection == (2, 3, 2)
    assert [peer.echo() for peer in peers] == [0] * 32
    for _ in range(20):  # A slot is free the moment that its release is confirmed.
        with peers.pop():
            pass
        peers.append(archive.peer(ECHO))
        assert peers[-1].rejection is None
    for peer in peers:
        peer.close()


def test_the_timers_free_slots_that_silent_peers_hold(archive):
    archive.set(max_associations=4, request_timeout_s=3, inactivity_timeout_s=3)
    before, after, within_pdu, within_object = (
        Peer(archive.port),
        archive.peer(ECHO),
        archive.peer(ECHO),
        archive.peer(CT),
    )
    within_pdu.send(pdu(DATA, pdv(1, ECHO_COMMAND, command=True))[:20])
    within_object.send_data(within_object.begin_store(instance := image()), to_bytes(instance)[:50], last=False)
    with archive.peer(ECHO) as modality:
        assert modality.rejection == (2, 3, 2)
    for peer in (before, after, within_pdu, within_object):
        assert peer.read_pdu()[0] == ABORT
        peer.close()
    assert "silent for 3 s, in the middle of a PDU" in archive.log
    assert (archive.run("association", "list"), archive.drafts()) == ([], [])
    archive.store(instance)


def test_strangers_get_a_share_and_give_way_to_stations(archive):
    archive.set(max_associations=4)
    with ExitStack() as stack:
        strangers = [stack.enter_context(echoing(archive, "127.0.0.2")) for _ in range(4)]
        assert [one.rejection for one in strangers] == [None, None, (2, 3, 2), (2, 3, 2)]
        stations = [stack.enter_context(archive.peer(CT)) for _ in range(4)]
        assert [one.store(image()).Status for one in stations] == [0] * 4
        assert [one.read_pdu()[0] for one in strangers[:2]] == [ABORT] * 2
        assert stack.enter_context(echoing(archive, "127.0.0.2")).rejection == (2, 3, 2)
    assert "it gave way to MODALITY at 127.0.0.1" in archive.log


@pytest.mark.parametrize("begun", [b"", b"\x01\x00\x00\x00\x10"], ids=["silent", "stalled"])
def test_any_number_of_connections_that_bring_no_request_lock_no_station_out(archive, begun):
    archive.set(max_associations=4, request_timeout_s=600)
    with ExitStack() as stack:
        for _ in range(100):
            stack.enter_context(Peer(archive.port)).send(begun)
        wait_for(lambda: all(one["age_s"] >= GRACE_S for one in archive.run("association", "list")))
        stations = [stack.enter_context(archive.peer(CT)) for _ in range(4)]
        assert [one.store(image()).Status for one in stations] == [0] * 4


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.2"])
def test_a_station_past_its_share_gives_up_idle_associations_but_none_at_work(archive, address):
    archive.set(max_associations=4)
    archive.run("station", "add", "VIEWER", address)
    with ExitStack() as stack:
        working, idle, *others = (
            stack.enter_context(Peer(archive.port, source=address).associate([CT], "VIEWER")) for _ in range(4)
        )
        data = to_bytes(instance := image())
        working.send_data(working.begin_store(instance), data[:50], last=False)
        assert stack.enter_context(archive.peer(CT)).store(image()).Status == 0
        assert idle.read_pdu()[0] == ABORT
        working.send_data(1, data[50:])
        assert [working.read_message().Status, *(one.store(image()).Status for one in others)] == [0] * 3


def test_nobody_gives_way_to_a_caller_that_is_refused_anyway(archive):
    archive.set(max_associations=1)
    with echoing(archive, "127.0.0.2") as stranger, archive.peer(CT, called="OTHER") as misdirected:
        assert (misdirected.rejection, stranger.echo()) == ((1, 1, 7), 0)


def test_a_flood_of_connections_is_turned_away_and_harms_no_association(archive):
    archive.set(max_associations=1)
    with archive.peer(CT) as modality:
        flood = [Peer(archive.port) for _ in range(100)]
        assert flood[-1].read_pdu() == (3, bytes([0, 2, 3, 2]))
        assert modality.store(image()).Status == 0
    for peer in flood:
        peer.close()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "is this another protocol"),
        (b"\x16\x03\x01\x02\x00\x01", "is this TLS"),
        (b"\x01\x00\xff\xff\xff\xff", "ASSOCIATE_RQ has 4294967295 bytes"),
        (pdu(1, b"short"), "is too short"),
        (pdu(RELEASE_RQ, bytes(4)), "not an association request"),
        (associate_pdu(1, "arm", "X", b"\x20\x00\xff\xff"), "longer than its A-ASSOCIATE"),
        (associate_pdu(1, "arm", "X", item(0x20, b"\x02\0\0\0")), "no valid identifier"),
        (associate_pdu(1, "arm", "X", item(0x20, b"\x01\0\0\0") * 2), "appears twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_request_is_aborted_with_its_cause_in_the_log(shared, data, cause):
    with Peer(shared.port) as peer:
        peer.send(data)
        assert peer.read_pdu()[0] == ABORT
    assert cause in shared.log


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x04\x00\x7f\xff\xff\xff", "DATA has 2147483647 bytes"),
        (pdu(DATA, b"\x00\x00\x10\x00\x01\x03"), "does not fit its PDU"),
        (pdu(DATA, pdv(9, ECHO_COMMAND, command=True)), "context 9, which was not accepted"),
        (pdu(DATA, pdv(1, b"data")), "no command before it"),
        (pdu(DATA, pdv(1, ECHO_COMMAND[:-1], command=True)), "a command cannot be read"),
        (pdu(DATA, pdv(1, ECHO_COMMAND[:12], command=True)), "lacks its Command Field"),
        (pdu(DATA, pdv(1, bytes(40_000), command=True, last=False)) * 2, "a command is longer than"),
        (associate_pdu(1, "arm", "X", b""), "ASSOCIATE_RQ out of turn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_message_aborts_its_own_association_only(shared, data, cause):
    with shared.peer(CT) as bystander:
        peer = shared.peer(ECHO)
        peer.send(data)
        kind, body = peer.read_pdu()
        peer.close()
        assert (kind, body[2]) == (ABORT, 2)
        assert bystander.store(image()).Status == 0
    assert cause in shared.log


def test_an_answered_context_with_an_even_identifier_is_passed_over_in_a_request(shared):
    with Peer(shared.port) as peer:
        peer.send(associate_pdu(1, "arm", "X", item(0x21, bytes([2, 0, 0, 0]))))
        assert peer.read_pdu()[0] == AC


def test_an_unknown_operation_gets_a_status(shared):
    with shared.peer(ECHO) as peer:
        peer.send_command(1, CommandField=0x0130, MessageID=1, RequestedSOPClassUID=ECHO)
        peer.send_data(1, b"ignored!")
        assert peer.read_message().Status == 0x0211
        assert peer.echo() == 0


def test_requests_sent_without_waiting_are_answered_in_turn(shared):
    with shared.peer(ECHO) as peer:
        peer.send(pdu(DATA, pdv(1, ECHO_COMMAND, command=True) * 3))
        assert [peer.read_message().Status for _ in range(3)] == [0, 0, 0]


def test_the_operator_lists_associations_and_aborts_one(archive):
    victim = archive.peer(CT, calling="VICTIM")
    victim.send_data(victim.begin_store(image()), b"begun.", last=False)
    wait_for(archive.drafts)
    with archive.peer(ECHO, calling="OTHER") as other:
        listed = {one["ae_title"]: one for one in archive.run("association", "list")}
        assert (set(listed), listed["VICTIM"]["activity"]) == ({"VICTIM", "OTHER"}, "C-STORE")
        archive.run("association", "abort", listed["VICTIM"]["id"])
        assert victim.read_pdu()[0] == ABORT
        assert (other.echo(), archive.drafts()) == (0, [])
    victim.close()
    assert "no association 99" in archive.refuse("association", "abort", 99)


def test_a_peers_text_cannot_forge_a_log_line(shared):
    with shared.peer(CT, calling="A\nB\x1b[2J") as peer:
        peer.store(image(SOPInstanceUID="1\nforged\x1b[2J"), b"")
    assert "1\\nforged\\x1b[2J" in shared.log
    assert "\x1b" not in shared.log

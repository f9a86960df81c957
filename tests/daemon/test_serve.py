import os
import socket
import time

import pytest

from appliance import durable
from appliance.archive.intake.ingest import Announcement, ingest
from tests.support.objects import CT, EXPLICIT, image, to_bytes
from tests.support.peer import ABORT, ECHO, Peer
from tests.support.waiting import free_port, wait_for


def test_without_options_it_listens_on_104_and_4006_for_ipv4_and_ipv6(idle):
    idle.run("station", "add", "SIX", "::1")
    idle.run("station", "add", "FOUR", "127.0.0.1")
    idle.start("--json", forked=False)
    for port in (104, 4006):
        for host, calling in (("127.0.0.1", "FOUR"), ("::1", "SIX")):
            with Peer(port, host).associate([CT], calling=calling) as peer:
                assert peer.store(image()).Status == 0


def test_without_the_right_to_port_104_it_says_what_to_do(idle):
    with pytest.raises(AssertionError):
        idle.start("--json", prefix=["setpriv", "--bounding-set=-net_bind_service"])
    assert idle.process.wait() == 1
    (line,) = idle.log.splitlines()
    assert "port 104: ports below 1024 need root or CAP_NET_BIND_SERVICE; grant that, or use --port 11112" in line


def test_a_port_in_use_a_wrong_address_and_a_second_service_are_named(idle):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another program uses it" in idle.refuse(
            "serve", "--bind", "127.0.0.1", "--port", taken.getsockname()[1]
        )
    assert "not an address of this machine" in idle.refuse("serve", "--bind", "192.0.2.1", "--port", 0)
    assert "another `serve`" in idle.start().refuse("serve", "--port", 0)


def test_sigterm_finishes_the_object_in_flight_and_ends_idle_associations(archive):
    instance, idler, sender = image(size=64), archive.peer(ECHO), archive.peer(CT)
    data = to_bytes(instance)
    sender.send_data(sender.begin_store(instance), data[:1000], last=False)
    wait_for(archive.drafts)
    archive.process.terminate()
    assert idler.read_pdu()[0] == ABORT
    sender.send_data(1, data[1000:])
    assert sender.read_message().Status == 0
    assert sender.read_pdu()[0] == ABORT
    idler.close()
    sender.close()
    assert archive.process.wait(60) == 0
    assert archive.contents() == [data]


def test_systemd_hears_ready_and_then_the_watchdog_only_while_commits_are_possible(idle):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # An abstract name of the kernel's choice.
        systemd.settimeout(60)
        idle.start(env={"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(), "WATCHDOG_USEC": "200000"})
        assert [systemd.recv(64) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        with durable.locked(idle.partition):
            systemd.settimeout(1)
            with pytest.raises(TimeoutError):  # After those that were on their way.
                for _ in range(100):
                    systemd.recv(64)
        systemd.settimeout(60)
        assert systemd.recv(64) == b"WATCHDOG=1"
        idle.stop()
        wait_for(lambda: systemd.recv(64) == b"STOPPING=1")


def test_a_settings_file_that_goes_bad_does_not_stop_the_service(archive):
    archive.store(image())
    (archive.data / "settings.json").write_text("{ broken")
    archive.store(image())
    assert "using its last good copy" in archive.log


def test_a_start_removes_the_drafts_of_the_dead_and_spares_those_of_a_command(archive):
    archive.kill()
    (archive.partition / "incoming/orphan.part").touch()
    sent = image()

    def chunks():
        yield to_bytes(sent)
        archive.start().store(image())
        assert "removed 1 unfinished files" in archive.log

    with archive.context().storage() as storage:
        ingest(storage, Announcement(CT, sent.SOPInstanceUID, EXPLICIT, "COMMAND"), chunks())
    assert (archive.drafts(), archive.run("verify")) == ([], {"files": 2, "problems": []})


def test_a_draft_that_another_process_abandoned_goes_after_a_day(archive):
    fresh, old = (archive.partition / "incoming" / name for name in ("fresh.part", "old.part"))
    fresh.touch()
    old.touch()
    os.utime(old, (0, time.time() - 25 * 3600))
    wait_for(lambda: not old.exists())
    assert fresh.exists()


def test_an_extra_port_opens_and_closes_with_its_setting(archive):
    archive.set(extra_port=(port := free_port()))
    archive.wait_for_log(f"extra port is on 127.0.0.1:{port}")
    with Peer(port).associate([CT]) as peer:
        assert peer.store(image()).Status == 0
    archive.set(extra_port=archive.port)  # It has that one already.
    archive.wait_for_log("extra port is off")
    with pytest.raises(ConnectionRefusedError):
        Peer(port)

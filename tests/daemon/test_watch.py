"""On a host, `serve` runs the health checks."""

import socket

from tests.support.objects import image
from tests.support.waiting import wait_for


def alarms(archive):
    return {one["id"]: one for one in archive.run("alarm", "list")}


def wait_until_monitored(archive):
    wait_for(lambda: archive.run("status")["monitored"], interval_s=0.1)


def test_an_alarm_is_raised_sent_and_cleared_with_no_command(idle):
    idle.set(ae_title="PACS")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as syslog:
        syslog.bind(("127.0.0.1", 0))
        syslog.settimeout(90)
        idle.set(syslog_server=f"127.0.0.1:{syslog.getsockname()[1]}")
        sound = (path := idle.data / "settings.json").read_bytes()
        path.write_text("{")
        idle.start(module="tests.support.hasty")

        def next_event():
            while b" alarm settings " not in (line := syslog.recv(2048)):
                pass
            return line.partition(b" alarm settings ")[2].split()[0]

        assert next_event() == b"raised"
        wait_until_monitored(idle)
        assert "settings" in [one["id"] for one in idle.run("status")["alarms"]]
        idle.run("alarm", "ack", "settings")
        assert next_event() == b"acknowledged"
        path.write_bytes(sound)
        assert next_event() == b"cleared:"
    assert "settings" not in alarms(idle)
    events = [one["change"] for one in idle.run("alarm", "history") if one["id"] == "settings"]
    assert events == ["raised", "acknowledged", "cleared"]


def test_without_serve_there_is_no_all_clear_and_old_alarms_are_marked(archive):
    archive.set(retry_count=0)
    archive.run("station", "add", "DEST", "127.0.0.1", 1)
    archive.run("study", "send", archive.store(image())[0].StudyInstanceUID, "DEST")
    wait_for(lambda: archive.health() and "failed-jobs" in alarms(archive), interval_s=0.2)
    assert not alarms(archive)["failed-jobs"]["stale"]
    archive.kill()
    assert not archive.run("status")["monitored"]
    assert [alarms(archive)[name]["stale"] for name in ("dicom-service", "failed-jobs")] == [False, True]
    assert "as last seen" in archive.try_run("alarm", "list")[1]
    wait_until_monitored(archive.start())
    assert "dicom-service" not in alarms(archive)
    assert not alarms(archive)["failed-jobs"]["stale"]


def test_serve_ends_cleanly_when_it_is_stopped_during_its_first_round(idle):
    idle.run("certificate", "make")
    for _ in range(3):
        idle.start().stop()

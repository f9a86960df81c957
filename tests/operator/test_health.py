"""`health` and alarms on an ordinary host."""

import re
import socket
import subprocess

import pytest
from aiosmtpd.controller import Controller

from tests.support.mail import Inbox
from tests.support.objects import CT, image
from tests.support.waiting import free_port, wait_for


def states(archive):
    return {check["id"]: check["state"] for check in archive.run("health")["checks"]}


def changes(archive, name):
    return [event["change"] for event in archive.run("alarm", "history") if event["id"] == name]


def test_every_check_answers_and_every_fault_says_what_to_do(idle):
    found = idle.run("health")["checks"]
    assert {check["state"] for check in found} <= {"ok", "warning", "critical", "unknown"}
    assert [check for check in found if bool(check["advice"]) != (check["state"] in ("warning", "critical"))] == []
    assert not [check for check in found if "the check failed" in check["detail"]]
    assert (states(idle)["dicom-service"], states(idle.start())["dicom-service"]) == ("critical", "ok")


def test_a_disk_that_is_missing_full_or_read_only(idle, disk):
    idle.set(min_free_mb=1)
    assert (states(idle)["data-disk"], states(idle)["disk-space"]) == ("critical", "unknown")
    assert "no data disk" in idle.try_run("status")[1]
    disk.mount()
    assert [states(idle)[name] for name in ("data-disk", "disk-space", "disk-inodes")] == ["ok"] * 3

    (disk.point / "filler").write_bytes(bytes(50 << 20))
    assert states(idle)["disk-space"] == "warning"
    idle.set(min_free_mb=500)
    assert states(idle)["disk-space"] == "critical"
    subprocess.run(["mount", "-o", "remount,ro", disk.point], check=True)
    assert states(idle)["data-disk"] == "critical"


def test_a_hold_stops_storage_also_in_an_association_that_is_open(archive):
    with archive.peer(CT) as peer:
        assert peer.store(image()).Status == 0
        (archive.data / "hold").write_text("the data disk is failing")
        assert peer.store(image()).Status >> 8 == 0xA7
    assert archive.run("status")["gate_reason"] == "the data disk is failing"
    wait_for(lambda: states(archive)["gate"] == "critical")


def test_damaged_settings_raise_an_alarm_that_is_acknowledged_and_cleared(idle):
    idle.set(ae_title="PACS")
    (idle.data / "settings.json").write_text('{"settings": ')
    assert (states(idle)["settings"], idle.run("status")["ae_title"]) == ("warning", "PACS")
    assert idle.start().run("status")["serving"]
    (alarm,) = [one for one in idle.run("alarm", "ack", "settings") if one["id"] == "settings"]
    assert alarm["acknowledged_by"]
    idle.run("settings", "repair")
    assert (states(idle)["settings"], idle.run("settings")["ae_title"]) == ("ok", "PACS")
    assert changes(idle, "settings") == ["raised", "acknowledged", "cleared"]


def test_with_no_good_copy_status_still_works_and_defaults_need_confirming(idle):
    idle.run("demo")
    (idle.data / "settings.json").write_text("{")
    assert "settings.json cannot be used" in idle.run("status")["gate_reason"]
    assert states(idle)["settings"] == "critical"
    assert "use defaults" in idle.refuse("settings", "repair")
    idle.run("settings", "repair", "--confirm", "use defaults")
    assert idle.run("status")["studies"] == 3


def test_alarms_go_by_syslog_and_wait_for_a_mail_relay_that_is_down(idle):
    inbox, port = Inbox(), free_port()
    assert "sent nowhere" in idle.refuse("alarm", "test")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as syslog:
        syslog.bind(("127.0.0.1", 0))
        syslog.settimeout(30)
        idle.set(syslog_server=f"127.0.0.1:{syslog.getsockname()[1]}", mail_server=f"127.0.0.1:{port}")
        idle.set(mail_to="a@example.org; b@example.org")
        states(idle)
        while b" dicom-service " not in (line := syslog.recv(2048)):
            pass
        assert re.match(
            rb"<26>1 \d{4}-\S+ \S+ appliance - dicom-service - alarm dicom-service raised \(critical\)", line
        )
        assert "Connection refused" in idle.refuse("alarm", "test")

        relay = Controller(inbox, "127.0.0.1", port)
        relay.start()
        try:
            states(idle)
            states(idle)
        finally:
            relay.stop()
    (mail,) = [mail for mail in inbox if "dicom-service raised" in mail.get_content()]
    assert mail["To"] == "a@example.org, b@example.org"
    assert "start `appliance serve`" in mail.get_content()


@pytest.mark.parametrize("answer", ["550 5.1.1 No such user", "421 4.3.2 Closing"])
def test_a_refused_recipient_is_reported_and_catches_up_while_nobody_gets_an_alarm_twice(idle, answer):
    inbox, port = Inbox(), free_port()
    inbox.refusals["b@example.org"] = answer
    idle.set(mail_server=f"127.0.0.1:{port}", mail_to="a@example.org; b@example.org")
    relay = Controller(inbox, "127.0.0.1", port)
    relay.start()
    try:
        assert f"b@example.org ({answer})" in idle.refuse("alarm", "test")
        states(idle)
        (found,) = (one for one in idle.run("health")["checks"] if one["id"] == "alarm-mail")
        assert (found["state"], f"b@example.org: the relay answered {answer}" in found["detail"]) == ("warning", True)
        assert "alarm-mail raised" in "".join(inbox.texts_for("a@example.org"))
        assert inbox.texts_for("b@example.org") == []

        inbox.refusals.clear()
        states(idle)
        assert states(idle)["alarm-mail"] == "ok"
    finally:
        relay.stop()
    for address in ("a@example.org", "b@example.org"):
        told = "".join(inbox.texts_for(address))
        assert (told.count("dicom-service raised"), told.count("alarm-mail cleared")) == (1, 1)

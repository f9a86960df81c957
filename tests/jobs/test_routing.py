import sqlite3
from contextlib import closing
from datetime import datetime, time, timedelta

import pytest

from appliance.settings.rules.routes import hours, seconds_until_open
from tests.support.archive import Archive
from tests.support.jobs import drained, reaches, restart, the_job
from tests.support.objects import CT, IMPLICIT, image, series, to_bytes
from tests.support.waiting import free_port, wait_for


def queued(archive):
    return {(job["station"], job["subject"]) for job in archive.run("job", "list", "--limit", 99)}


@pytest.mark.parametrize(
    ("conditions", "matching"),
    [
        ([], {"ct", "mr"}),
        (["modality=CT"], {"ct"}),
        (["ModalitiesInStudy=CT\\MR"], {"ct", "mr"}),
        (["callingAE=mr*"], {"mr"}),
        (["CalledAETitle=ARM", "KVP=120.0"], {"ct"}),
        (["Modality=CT", "CallingAETitle=MR1"], set()),
        (["(0018,0060)=80"], set()),
        (["0009,1001=odd"], {"mr"}),
        (["PatientName=müller*", "StudyDate=20260101-"], {"mr"}),
    ],
)
def test_a_rule_and_its_dry_run_agree(archive, conditions, matching):
    archive.set(route_delay_s=3600)
    for title in ("A", "B"):
        archive.run("station", "add", title, "127.0.0.1", free_port())
    archive.run("route", "add", "a", "b", *(word for one in conditions for word in ("--when", one)))
    instances = {
        "ct": image(KVP="120"),
        "mr": image(Modality="MR", SpecificCharacterSet="ISO_IR 100", PatientName="Müller^A", StudyDate="20260301"),
    }
    instances["mr"].private_block(0x0009, "OURS", create=True).add_new(1, "LO", "odd")
    for name, instance in instances.items():
        with archive.peer((CT, [IMPLICIT]), calling=f"{name.upper()}1") as peer:
            assert peer.store(instance).Status == 0
        dry = archive.run("route", "test", instance.StudyInstanceUID)
        assert dry["would_go_to"] == ({"A": 1, "B": 1} if name in matching else {})
    assert queued(archive) == {(to, instances[name].StudyInstanceUID) for to in "AB" for name in matching}
    assert "müller" not in str(archive.run("audit"))


def test_a_study_that_comes_one_instance_at_a_time_outlives_a_kill_and_goes_in_one_association(archive, destination):
    archive.set(route_delay_s=3600)
    peer, study = destination(archive), series(3)
    for condition in ("Modality=CT", "PatientID=*"):
        archive.run("route", "add", "DEST", "--when", condition)
    for instance in study:
        archive.store(instance)
    restart(archive).run("job", "retry", "--all")
    drained(archive)
    assert (peer.received, peer.ended()) == ([to_bytes(one) for one in study], ["released"])


def test_a_file_whose_commit_a_crash_cut_short_is_routed_but_a_rebuilt_index_routes_nothing(archive, destination):
    peer = destination(archive)
    archive.store(image())
    archive.stop()
    with (
        closing(sqlite3.connect(archive.partition / "index.sqlite")) as db,
        closing(sqlite3.connect(":memory:")) as before,
    ):
        db.backup(before)
        (late,) = archive.start().store(image())
        archive.stop()
        before.backup(db)
    archive.set(route_delay_s=0)
    archive.run("route", "add", "DEST")
    reaches(archive.start(), the_job(archive, "send"), "done")
    assert peer.received == [to_bytes(late)]

    archive.run("reindex")
    assert len(archive.run("job", "list")) == 1
    archive.stop()
    (archive.partition / "index.sqlite").unlink()
    assert (archive.start().run("status")["instances"], archive.run("job", "list")) == (2, [])


@pytest.mark.integration
def test_archives_that_route_to_each_other_come_to_rest(tmp_path):
    ring = {title: Archive(tmp_path / title) for title in ("ONE", "TWO", "THREE")}
    try:
        for title, archive in ring.items():
            archive.set(ae_title=title, unknown_callers="all", route_delay_s=0, duplicates="replace")
            archive.start()
        for title, archive in ring.items():
            for other in ring.keys() - {title}:
                archive.run("station", "add", other, "127.0.0.1", ring[other].port)
                archive.run("route", "add", other)
        with ring["ONE"].peer(CT, called="ONE") as peer:
            assert peer.store(image()).Status == 0
        wait_for(lambda: all(archive.files() for archive in ring.values()))
        for archive in [*ring.values()] * 2:
            drained(archive)
        assert [len(archive.run("job", "list")) for archive in ring.values()] == [2, 1, 1]
    finally:
        for archive in ring.values():
            archive.kill()


def test_the_switch_and_the_hours(archive, destination):
    peer, now = destination(archive), datetime.now()
    archive.set(route_delay_s=0, auto_routing="off")
    later, current = (
        f"{now + timedelta(hours=a):%H:%M}-{now + timedelta(hours=b):%H:%M}" for a, b in ((2, 3), (-1, 1))
    )
    archive.run("route", "add", "DEST", "--hours", later, "--when", "Modality=CT")
    archive.run("route", "add", "DEST", "--hours", current, "--when", "Modality=MR")
    archive.store(image())
    assert archive.run("job", "list") == []

    archive.set(auto_routing="on")
    _, at_once = archive.store(image(), image(Modality="MR"))
    expected = [("done", ""), ("pending", f"it is sent from {later}")]
    wait_for(lambda: [(one["state"], one["reason"]) for one in archive.run("job", "list")] == expected)
    assert peer.received == [to_bytes(at_once)]


def test_hours_can_span_midnight():
    assert hours("22 – 6") == hours("2200-06:00") == "22:00-06:00"
    assert [seconds_until_open("22:00-06:00", time(hour)) for hour in (21, 22, 0, 5, 6)] == [3600, 0, 0, 0, 16 * 3600]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("NOBODY", "has a port to call"),
        ("DEST --when Modalty=CT", "did you mean Modality"),
        ("DEST --when Modality", "KEYWORD=PATTERN"),
        ("DEST --when Modality=CT --when modality=MR", "two conditions"),
        ("DEST --when StudyDate=soon", "not a valid date"),
        ("DEST --when ProcedureCodeSequence=1", "is a sequence"),
        ("DEST --hours 22:00", "two different times"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(idle, arguments, message):
    idle.run("station", "add", "DEST", "127.0.0.1", 104)
    assert message in idle.refuse("route", "add", *arguments.split())
    assert idle.run("route", "list") == []


def test_routes_are_listed_and_removed_and_a_bad_one_by_hand_stops_no_ingest(archive):
    archive.run("station", "add", "DEST", "127.0.0.1", 104)
    first, again = (archive.run("route", "add", "DEST", "--when", "Modality=CT") for _ in range(2))
    assert archive.run("route", "list") == [first] == [again]
    settings = archive.data / "settings.json"
    settings.write_text(settings.read_text().replace("Modality", "Modalty"))
    archive.store(image())
    assert "route 1 matches nothing" in archive.log
    archive.run("route", "remove", 1)
    assert "no route 1" in archive.refuse("route", "remove", 1)

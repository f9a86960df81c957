from datetime import date, timedelta

import pytest

from tests.support.jobs import drained, reaches, the_job
from tests.support.objects import from_bytes, image
from tests.support.volumes import availability, migrate
from tests.support.waiting import wait_for


def study(name, days_ago, **values):
    return image(StudyID=name, StudyDate=f"{date.today() - timedelta(days_ago):%Y%m%d}", **values)


def order(archive, *values, days_ahead=0):
    start = f"ScheduledProcedureStepStartDate={date.today() + timedelta(days_ahead):%Y%m%d}"
    archive.run("worklist", "add", "PatientID=P1", "PatientName=Phantom^One", "Modality=CT", start, *values)


def sent(archive, receiver):
    drained(archive)
    return sorted(from_bytes(one).StudyID for one in receiver.received)


def near_line(archive, folder, *instances, options=()):
    archive.store(*instances)
    folder.add_to(archive, *options)
    for one in instances:
        migrate(archive, [one])
    return instances


@pytest.mark.parametrize("occasion", [order, lambda archive: archive.store(study("NEW", 0))])
def test_the_patients_newest_priors_come_online_with_no_rule(archive, folder, occasion):
    archive.set(prefetch_priors=2)
    others = study("NAMESAKE", 1, PatientName="Another"), study("OTHER", 1, PatientID="P2")
    stored = near_line(archive, folder, study("A", 300), study("B", 200), study("C", 100), *others)
    occasion(archive)
    the_job(archive, "prefetch")
    drained(archive)
    assert [one.StudyID for one in stored if availability(archive, [one]) == "ONLINE"] == ["B", "C"]


def test_no_job_is_made_for_a_first_study_an_old_one_a_past_order_or_when_it_is_off(archive, folder):
    near_line(archive, folder, study("A", 300), study("C", 100))
    archive.store(study("B", 200), study("FIRST", 0, PatientID="P2"), study("NOBODY", 0, PatientID=""), image())
    order(archive, days_ahead=-2)
    archive.set(prefetch_priors=0)
    order(archive)
    assert archive.run("job", "list") == []


def test_an_order_for_a_later_day_waits_until_the_day_before(archive, folder):
    near_line(archive, folder, study("A", 300))
    order(archive, days_ahead=10)
    ((wait_s,),) = archive.query_index("SELECT due - touched FROM jobs WHERE kind = 'prefetch'")
    assert 7.9 < wait_s / 86_400 < 9.1


def test_only_a_rule_asks_for_a_volume_from_the_shelf(archive, folder):
    near_line(archive, folder, study("A", 300), options=["--offline"])
    archive.stop()
    folder.take_away()
    order(archive.start())
    reaches(archive, the_job(archive, "prefetch"), "done")
    assert archive.run("volume", "requests") == []
    archive.run("prefetch", "add")
    order(archive, "AccessionNumber=2")
    assert wait_for(lambda: archive.run("volume", "requests"))[0]["volume"] == "NEAR"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "ABCD"),
        ("--newest 1 --oldest 1", "AD"),
        ("--months 8", "CD"),
        ("--same-modality --newest 1", "C"),
        ("--when Modality=MR", ""),
        ("--on arrival", ""),
    ],
)
def test_a_rule_routes_the_priors_that_it_chooses(archive, destination, options, expected):
    receiver = destination(archive)
    archive.store(study("A", 400), study("B", 300), study("C", 200), study("D", 100, Modality="MR"))
    archive.run("prefetch", "add", "DEST", *options.split())
    order(archive)
    assert sent(archive, receiver) == list(expected)


def test_priors_go_once_for_the_order_and_its_study_and_not_the_study_itself(archive, destination):
    receiver = destination(archive)
    archive.store(study("A", 400))
    archive.run("prefetch", "add", "DEST")
    order(archive)
    drained(archive)
    new = study("NEW", 0)
    archive.store(new, study("NEW", 0, StudyInstanceUID=new.StudyInstanceUID))
    assert sent(archive, receiver) == ["A"]
    assert [one["kind"] for one in archive.run("job", "list")] == ["prefetch", "send", "prefetch"]


def test_a_rule_fetches_priors_from_another_archive_once_that_is_up(archive, neighbour, destination):
    receiver, port = destination(archive), neighbour.port
    neighbour.join(archive, "--forward-moves")
    neighbour.store(study("A", 400), study("B", 300), study("NAMESAKE", 200, PatientName="Another"))
    neighbour.stop()
    archive.store(study("C", 100))
    archive.set(retry_interval_s=1)
    archive.run("prefetch", "add", "DEST", "--newest", 2)
    archive.store(study("NEW", 0))
    wait_for(lambda: receiver.received and "OLD: nothing listens" in the_job(archive, "prefetch")["reason"])
    neighbour.start("--bind", "127.0.0.1", "--port", str(port))
    assert (sent(archive, receiver), len(archive.files())) == (["B", "C"], 3)


def test_rules_are_checked_listed_and_removed(idle):
    assert "--on worklist" in idle.refuse("prefetch", "add", "--when", "ScheduledStationAETitle=CT1")
    assert "no station" in idle.refuse("prefetch", "add", "NOBODY")
    rule = idle.run("prefetch", "add", "--on", "worklist", "--when", "ScheduledStationAETitle=CT1")
    assert idle.run("prefetch", "list") == [rule]
    idle.run("prefetch", "remove", rule["id"])
    assert idle.run("prefetch", "list") == []

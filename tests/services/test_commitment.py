import pytest

from tests.support.jobs import fill_queue, reaches, restart, the_job
from tests.support.objects import CT, data_set, image, new_uid, series
from tests.support.volumes import migrate
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import COMMITMENT, WELL_KNOWN, Reports, ask, calling, commitment_of, listening, reference


def outcome(report):
    committed = [item.ReferencedSOPInstanceUID for item in report.get("ReferencedSOPSequence", [])]
    return committed, {
        item.ReferencedSOPInstanceUID: item.FailureReason for item in report.get("FailedSOPSequence", [])
    }


def uids(*instances):
    return [one.SOPInstanceUID for one in instances]


@pytest.fixture
def port(archive):
    """Where the station MODALITY can be called back."""
    archive.run("station", "add", "MODALITY", "127.0.0.1", number := free_port())
    return number


def test_only_what_reads_back_is_committed_and_the_report_comes_on_the_open_association(archive):
    archive.set(commitment_wait_s=0)
    sound, damaged, gone, other_class = archive.store(*series(4))
    with archive.file_of(damaged).open("r+b") as file:
        file.seek(-1, 2)
        last = file.read(1)[0]
        file.seek(-1, 2)
        file.write(bytes([last ^ 1]))
    archive.file_of(gone).unlink()
    never, other_class.SOPClassUID = image(), "1.2.840.10008.5.1.4.1.1.4"
    reports, action = Reports(), commitment_of(sound, damaged, gone, other_class, never)
    with calling(archive.port, COMMITMENT, handlers=reports.handlers) as association:
        assert ask(association, action) == 0
        report = reports.first()
        assert reaches(archive, the_job(archive, "report"), "done")["reason"] == "4 not committed"
    assert (report.event_type, report.TransactionUID, report.RetrieveAETitle) == (2, action.TransactionUID, "arm")
    reasons = dict(zip(uids(damaged, gone, other_class, never), (0x0110, 0x0110, 0x0119, 0x0112), strict=True))
    assert outcome(report) == (uids(sound), reasons)


def test_a_request_may_come_before_its_instances_and_several_share_an_association(archive):
    archive.set(commitment_wait_s=3600)
    study, reports = series(6), Reports()
    with calling(archive.port, COMMITMENT, CT, handlers=reports.handlers) as association:
        assert [ask(association, commitment_of(one)) for one in study] == [0] * 6
        wait_for(lambda: all("on their way" in job["reason"] for job in archive.run("job", "list")))
        archive.store(*study)
        wait_for(lambda: len(archive.run("job", "list", "--state", "done")) == 6)
        assert association.send_c_store(_with_meta(image())).Status == 0
    assert sorted(uid for report in reports for uid in outcome(report)[0]) == sorted(uids(*study))
    assert {report.event_type for report in reports} == {1}


def _with_meta(instance):
    instance.ensure_file_meta()
    instance.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2.1"
    return instance


def test_a_requester_that_is_off_for_long_and_a_kill_do_not_lose_the_report(archive, port):
    archive.set(retry_count=0, retry_interval_s=1)
    study, reports = archive.store(*series(2)), Reports()
    with calling(archive.port, COMMITMENT, called="ARM") as association:
        assert ask(association, commitment_of(*study)) == 0
        archive.kill()
    restart(archive)
    wait_for(lambda: the_job(archive, "report")["attempts"] >= 2)
    with listening(port, [COMMITMENT], reports.handlers, as_scu=True):
        reaches(archive, the_job(archive, "report"), "done")
    (report,) = reports
    assert (report.event_type, outcome(report), report.caller, report.we_are_scu) == (
        1,
        (uids(*study), {}),
        "ARM",
        True,
    )


def test_a_file_that_changes_while_the_requester_is_off_is_not_committed(archive, port):
    archive.set(retry_interval_s=3600)
    (stored,), reports = archive.store(image()), Reports()
    with calling(archive.port, COMMITMENT) as association:
        assert ask(association, commitment_of(stored)) == 0
    assert wait_for(lambda: (job := the_job(archive, "report"))["attempts"] and job)["done"] == 1
    archive.file_of(stored).write_bytes(b"")
    with listening(port, [COMMITMENT], reports.handlers, as_scu=True):
        archive.run("job", "retry", "--all")
        assert outcome(reports.first()) == ([], {stored.SOPInstanceUID: 0x0110})


def test_a_requester_that_stays_but_takes_no_report_there_is_called(archive, port):
    reports = Reports()
    with listening(port, [COMMITMENT], reports.handlers, as_scu=True), calling(archive.port, COMMITMENT) as association:
        assert ask(association, commitment_of(*archive.store(image()))) == 0
        assert reports.first().event_type == 1


def test_one_that_has_left_and_cannot_be_called_is_logged_with_the_cure_and_expires(archive):
    archive.set(commitment_expiry_h=0)
    with calling(archive.port, COMMITMENT) as association:
        assert ask(association, commitment_of(*archive.store(image()))) == 0
    reaches(archive, the_job(archive, "report"), "failed")
    archive.wait_for_log("cannot be called back; run `station add MODALITY HOST PORT`")


def test_a_request_that_is_wrong_gets_its_status_and_no_job(archive):
    one = image()
    with calling(archive.port, COMMITMENT) as association:
        assert ask(association, commitment_of(one), action_type=2) == 0x0123
        assert ask(association, commitment_of(one), instance="1.2.3") == 0x0119
        assert ask(association, None) == 0x0114
        assert ask(association, commitment_of()) == 0x0115
        assert ask(association, data_set(ReferencedSOPSequence=[reference(one)])) == 0x0115
        assert ask(association, data_set(TransactionUID=new_uid(), ReferencedSOPSequence=[data_set()])) == 0x0115
        assert association.send_n_action(commitment_of(one), 1, CT, WELL_KNOWN, meta_uid=COMMITMENT)[0].Status == 0x0122
    assert archive.run("job", "list") == []


def test_a_station_with_too_many_open_requests_is_refused_and_no_other(archive):
    archive.set(commitment_wait_s=3600)
    fill_queue(archive, "report", "MODALITY", 4999)
    with calling(archive.port, COMMITMENT) as association:
        assert [ask(association, commitment_of(image())) for _ in range(2)] == [0, 0x0213]
    with calling(archive.port, COMMITMENT, title="OTHER") as association:
        assert ask(association, commitment_of(image())) == 0


def test_a_request_that_cannot_be_written_down_is_not_accepted(idle, disk):
    idle.run("station", "add", "*", "127.0.0.1")
    with calling(idle.start().port, COMMITMENT) as association:
        assert ask(association, commitment_of(image())) == 0x0110
        disk.mount()
        assert ask(association, commitment_of(image())) == 0


def test_a_caller_without_the_right_is_refused(archive):
    archive.run("station", "add", "MODALITY", "127.0.0.1", "--rights", "store")
    with archive.peer(CT, COMMITMENT) as peer:
        assert peer.results == [0, 1]


def test_ten_thousand_instances_in_one_request(archive):
    archive.set(commitment_wait_s=0)
    stored, reports = archive.store(*series(50)), Reports()
    absent = [data_set(SOPClassUID=CT, SOPInstanceUID=f"2.25.{10**57 + number}") for number in range(9950)]
    with calling(archive.port, COMMITMENT, handlers=reports.handlers) as association:
        assert ask(association, commitment_of(*stored, *absent)) == 0
        committed, failed = outcome(reports.first())
    assert (committed, list(failed)) == (uids(*stored), uids(*absent))


def report_on(archive, *instances, meanwhile=lambda: None):
    reports = Reports()
    with calling(archive.port, COMMITMENT, handlers=reports.handlers) as association:
        assert ask(association, commitment_of(*instances)) == 0
        meanwhile()
        report = reports.first()
    return [one.FailureReason for one in report.get("FailedSOPSequence", [])], len(
        report.get("ReferencedSOPSequence", [])
    )


def test_with_the_setting_the_report_waits_for_a_long_term_copy(archive, folder):
    archive.set(commitment_needs_copy="on", copy_quiet_s=86400, retry_interval_s=1)
    (instance,) = archive.store(image())

    def add_volume():
        wait_for(lambda: archive.run("job", "list")[0]["reason"] == "waiting for copies: there is no volume")
        folder.add_to(archive)

    assert report_on(archive, instance, meanwhile=add_volume) == ([], 1)
    assert folder.has(instance)
    folder.take_away()
    archive.set(commitment_expiry_h=0)
    assert report_on(archive, instance, *archive.store(image())) == ([0x0213], 1)


def test_an_instance_that_has_left_is_committed_only_if_its_volume_gives_it_back(archive, folder):
    folder.add_to(archive)
    migrate(archive, study := archive.store(*series(2)))
    folder.damage(study[1])
    assert report_on(archive, *study) == ([0x0110], 1)
    assert archive.files() == []
    folder.take_away()
    assert report_on(archive, study[0]) == ([0x0110], 0)

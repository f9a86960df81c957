import pytest
from pynetdicom import evt
from pynetdicom.sop_class import ModalityPerformedProcedureStepNotification, ModalityPerformedProcedureStepRetrieve

from tests.support.jobs import drained, reaches, restart, the_job
from tests.support.objects import EXPLICIT, IMPLICIT, data_set, new_uid, series, to_bytes
from tests.support.waiting import free_port
from tests.support.workflow import MPPS, calling, listening, reference


def begun(**values):
    return data_set(PerformedProcedureStepStatus="IN PROGRESS", PatientID="P1", Modality="CT", **values)


def ended(status="COMPLETED", instances=()):
    performed = data_set(SeriesInstanceUID=new_uid(), ReferencedImageSequence=[reference(one) for one in instances])
    return data_set(PerformedProcedureStepStatus=status, PerformedSeriesSequence=[performed])


def create(association, values, uid):
    return association.send_n_create(values, MPPS, uid)[0].Status


def update(association, values, uid):
    return association.send_n_set(values, MPPS, uid)[0].Status


@pytest.mark.parametrize("final", ["COMPLETED", "DISCONTINUED"])
def test_the_state_rules_hold_also_across_a_kill(archive, final):
    uid = new_uid()
    with calling(archive.port, MPPS) as association:
        assert update(association, ended(), uid) == 0x0112
        assert create(association, ended(), uid) == 0x0106
        assert create(association, data_set(PatientID="P1"), uid) == 0x0120
        assert create(association, None, uid) == 0x0114
        assert [create(association, begun(), uid) for _ in range(2)] == [0, 0x0111]
        assert update(association, ended("PAUSED"), uid) == 0x0106
        assert update(association, data_set(PerformedProcedureStepDescription="Head"), uid) == 0
        assert update(association, ended(final), uid) == 0
    with calling(restart(archive).port, MPPS) as association:
        answer = association.send_n_set(begun(), MPPS, uid)[0]
    assert (answer.Status, answer.ErrorID, archive.run("step", "show", uid)["status"]) == (0x0110, 0xA710, final)


def test_a_step_with_no_uid_is_given_one(archive):
    with archive.peer(MPPS) as peer:
        peer.send_command(1, CommandField=0x0140, MessageID=1, AffectedSOPClassUID=MPPS)
        peer.send_data(1, to_bytes(begun()))
        answer = peer.read_message()
    assert (answer.Status, [one["uid"] for one in archive.run("step", "list")]) == (0, [answer.AffectedSOPInstanceUID])


def test_instances_that_a_step_names_are_missing_until_they_arrive(archive):
    study, uid = series(3), new_uid()
    archive.store(*study[:2])
    with calling(archive.port, MPPS) as association:
        assert (create(association, begun(), uid), update(association, ended(instances=study), uid)) == (0, 0)
        assert create(association, begun(), new_uid()) == 0
    assert [(one["uid"], one["missing"]) for one in archive.run("step", "list", "--missing")] == [(uid, 1)]
    assert archive.run("step", "show", uid)["missing_uids"] == [study[2].SOPInstanceUID]
    archive.store(study[2])
    assert archive.run("step", "list", "--missing") == []


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_messages_are_forwarded_as_received_and_in_order_after_an_outage_and_a_kill(archive, syntax):
    port, got, sent, (one, two) = free_port(), [], [], (new_uid(), new_uid())
    archive.set(retry_interval_s=1, retry_count=1000)
    archive.run("station", "add", "RIS", "127.0.0.1", port, "--forward-mpps")
    first = begun(SpecificCharacterSet="ISO_IR 100", PatientName="Müller^A")
    first.private_block(0x0009, "OURS", create=True).add_new(1, "LO", "kept")
    with calling(archive.port, MPPS) as association:
        for act, uid, values in (
            (create, one, first),
            (create, two, begun()),
            (update, two, ended()),
            (update, one, ended()),
        ):
            assert act(association, values, uid) == 0
            sent.append((uid, to_bytes(values, syntax)))
    with calling(archive.port, MPPS, title="RIS") as association:
        assert create(association, begun(), new_uid()) == 0
    restart(archive)

    answers = [0x0213]

    def take(event):
        if answers:
            return answers.pop(), None
        request = event.request
        uid = getattr(request, "RequestedSOPInstanceUID", None) or request.AffectedSOPInstanceUID
        got.append((uid, (getattr(request, "ModificationList", None) or request.AttributeList).getvalue()))
        return 0, None

    with listening(port, [MPPS], [(evt.EVT_N_CREATE, take), (evt.EVT_N_SET, take)], [syntax]):
        drained(archive)
    assert got == sent


def test_a_step_that_is_refused_joins_the_retry_list(archive):
    archive.run("station", "add", "RIS", "127.0.0.1", port := free_port(), "--forward-mpps")
    with (
        listening(port, [MPPS], [(evt.EVT_N_CREATE, lambda event: (0x0106, None))]),
        calling(archive.port, MPPS) as association,
    ):
        assert create(association, begun(), new_uid()) == 0
        assert reaches(archive, the_job(archive, "mpps"), "failed")["reason"] == "it answered 0106"


def test_any_refusal_is_tried_again_if_that_is_set(archive):
    answers = [0, 0x0106]
    archive.set(retry_step_errors="yes", retry_interval_s=1)
    with listening(0, [MPPS], [(evt.EVT_N_CREATE, lambda event: (answers.pop(), None))]) as server:
        archive.run("station", "add", "RIS", "127.0.0.1", server.server_address[1], "--forward-mpps")
        with calling(archive.port, MPPS) as association:
            assert create(association, begun(), new_uid()) == 0
        reaches(archive, the_job(archive, "mpps"), "done")
    assert answers == []


def test_an_operator_sends_a_finished_step_to_a_station_that_has_missed_it(archive):
    uid, got = new_uid(), []
    with calling(archive.port, MPPS) as association:
        assert create(association, begun(SpecificCharacterSet="ISO_IR 192", PatientName="Łoś^Jan"), uid) == 0
        assert update(association, final := ended(instances=series(1)), uid) == 0
    handlers = [
        (evt.EVT_N_CREATE, lambda event: (got.append(event.attribute_list) or 0, None)),
        (evt.EVT_N_SET, lambda event: (got.append(event.modification_list) or 0, None)),
    ]
    with listening(0, [MPPS], handlers, [IMPLICIT]) as server:
        archive.run("station", "add", "RIS", "127.0.0.1", server.server_address[1])
        assert "there is no step" in archive.refuse("step", "send", "1.2.3", "RIS")
        archive.run("step", "send", uid, "RIS")
        drained(archive)
    created, changed = got
    assert (created.PerformedProcedureStepStatus, created.PatientName) == ("IN PROGRESS", "Łoś^Jan")
    assert (created.PerformedSeriesSequence, changed) == ([], final)


def test_a_station_is_notified_of_each_change_in_order(archive):
    (one, two), port, got = (new_uid(), new_uid()), free_port(), {}
    archive.set(retry_interval_s=1, retry_count=1000)
    archive.run("station", "add", "RIS", "127.0.0.1", port, "--notify-mpps")
    with calling(archive.port, MPPS) as association:
        assert (create(association, begun(), one), create(association, begun(), two)) == (0, 0)
        assert update(association, data_set(PerformedProcedureStepDescription="Head"), one) == 0
        assert (update(association, ended(), one), update(association, ended("DISCONTINUED"), two)) == (0, 0)

    def take(event):
        got.setdefault(event.request.AffectedSOPInstanceUID, []).append(event.event_type)
        return 0, None

    with listening(port, [ModalityPerformedProcedureStepNotification], [(evt.EVT_N_EVENT_REPORT, take)], as_scu=True):
        drained(archive)
    assert got == {one: [1, 4, 2], two: [1, 3]}


def test_a_step_is_retrieved_but_not_by_a_restricted_station(archive):
    uid, retrieve, name = new_uid(), ModalityPerformedProcedureStepRetrieve, 0x00100010
    with calling(archive.port, MPPS, retrieve) as association:
        assert create(association, begun(SpecificCharacterSet="ISO_IR 192", PatientName="Łoś^Jan"), uid) == 0
        assert update(association, ended(), uid) == 0
        status, whole = association.send_n_get([], retrieve, uid)
        assert (status.Status, whole.PerformedProcedureStepStatus, whole.PatientID) == (0, "COMPLETED", "P1")
        status, part = association.send_n_get([name, 0x00100030], retrieve, uid)
        assert (status.Status, part.PatientName, "PatientID" in part) == (0x0107, "Łoś^Jan", False)
        assert association.send_n_get([], retrieve, new_uid())[0].Status == 0x0112
    archive.run("station", "add", "WARD", "127.0.0.1", "--restrict", "PatientID=P2")
    with calling(archive.port, retrieve, title="WARD") as association:
        assert association.send_n_get([], retrieve, uid)[0].Status == 0x0112

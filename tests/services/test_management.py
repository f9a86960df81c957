from contextlib import contextmanager

import pytest
from pydicom.tag import Tag
from pynetdicom import evt, sop_class
from pynetdicom.service_class_n import StorageCommitmentServiceClass

from tests.support.corrections import earlier_values, fetched, people
from tests.support.jobs import drained, reaches, restart, the_job
from tests.support.objects import IMPLICIT, data_set, from_bytes, image, new_uid, series
from tests.support.volumes import assert_comes_back, uid_of
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import calling, listening

STANDARD, PRIVATE = "1.2.840.10008.3.1.2.3.1", "1.2.528.1.1001.3.1.2.3.1"
DELETED, UPDATED = 8, 9
# pynetdicom knows neither class. This service of its own has N-EVENT-REPORT.
for uid, keyword in ((STANDARD, "DetachedStudyManagement"), (PRIVATE, "DetailedStudyManagement")):
    sop_class.register_uid(uid, keyword, StorageCommitmentServiceClass)


def tell(archive, study_uid, event, kind=PRIVATE, **information):
    with calling(archive.port, kind, title="RIS", syntax=IMPLICIT) as association:
        told = data_set(**information) if information else None
        return association.send_n_event_report(told, event, kind, study_uid)[0].Status


def get(archive, study_uid, *keywords, calling="VIEWER"):
    listed = {"AttributeIdentifierList": [Tag(one) for one in keywords]} if keywords else {}
    uids = {"RequestedSOPClassUID": STANDARD, "RequestedSOPInstanceUID": study_uid}
    with archive.peer(STANDARD, calling=calling) as peer:
        peer.send_command(1, False, CommandField=0x0110, MessageID=1, **uids, **listed)
        return peer.read_message()


def status_of(archive, study_uid):
    (answer,) = archive.find("STUDY", StudyInstanceUID=study_uid, StudyStatusID="")
    return answer.StudyStatusID


@pytest.fixture
def study(archive):
    archive.run("station", "add", "RIS", "127.0.0.1", "--rights", "edit,delete")
    first = series(2)
    return archive.store(*first, *series(2, StudyInstanceUID=uid_of(first)))


@contextmanager
def told(port, classes=(STANDARD, PRIVATE), status=lambda: 0):
    events = []

    def take(event):
        request = event.request
        events.append(
            (request.AffectedSOPClassUID, event.event_type, request.AffectedSOPInstanceUID, event.event_information)
        )
        return status(), None

    with listening(port, classes, [(evt.EVT_N_EVENT_REPORT, take)], as_scu=True):
        yield events


@pytest.mark.parametrize("kind", [STANDARD, PRIVATE])
def test_an_update_is_an_edit(archive, study, kind):
    values = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller", "StudyStatusID": "READ", "PatientID": ""}
    for _ in ("once", "again"):
        assert tell(archive, uid_of(study), UPDATED, kind, Modality="MR", **values) == 0
    (got, *_), (made,) = fetched(archive, study), archive.run("correction", "list")
    assert (got.PatientName, got.PatientID, got.Modality, made["who"]) == ("Müller", "P1", "CT", "RIS")
    assert earlier_values(got) == [{"PatientName": "Phantom^One", "StudyStatusID": ""}]


def test_events_of_progress_set_the_status_and_change_no_instance(archive, study):
    for event, status in enumerate(["CREATED", "SCHEDULED", "ARRIVED", "STARTED", "COMPLETED", "VERIFIED", "READ"], 1):
        assert (tell(archive, uid_of(study), event, STANDARD), status_of(archive, uid_of(study))) == (0, status)
    archive.run("reindex")
    assert [len(archive.find("STUDY", StudyStatusID=one)) for one in ("READ", "STARTED")] == [1, 0]
    assert_comes_back(archive, study)
    archive.run("study", "edit", uid_of(study), "StudyStatusID=ARRIVED")
    assert status_of(archive, uid_of(study)) == "ARRIVED"
    for event, status in ((5, "PARTIAL"), (UPDATED, "ARRIVED")):
        assert tell(archive, uid_of(study), event, StudyStatusID=status) == 0
        assert status_of(archive, uid_of(study)) == status


def test_progress_before_the_first_image_is_kept_for_a_time_and_passed_on(archive, study):
    late, never = image(), new_uid()
    archive.run("station", "add", "VNA", "127.0.0.1", port := free_port(), "--notify", "changes")
    with told(port) as events:
        for uid in (late.StudyInstanceUID, never, never):
            assert tell(archive, uid, 2, STANDARD, ScheduledStudyStartDate="20990101") == 0
        drained(archive)
    assert [(one[1], one[3].ScheduledStudyStartDate) for one in events] == [(2, "20990101")] * 2
    assert from_bytes(get(archive, never).data).StudyStatusID == "SCHEDULED"
    archive.store(late)
    archive.query_index("UPDATE study_progress SET awaited_until = 1")
    assert tell(archive, uid_of(study), 1) == 0
    assert (status_of(archive, late.StudyInstanceUID), get(archive, never).Status) == ("SCHEDULED", 0x0112)


def test_a_get_returns_what_it_lists_or_else_all_and_names_what_we_lack(archive, study):
    archive.run("study", "edit", uid_of(study), "PatientName=Ωμέγα")
    assert tell(archive, uid_of(study), 7, StudyReadDate="20200102") == 0
    with calling(archive.port, STANDARD) as association:
        status, whole = association.send_n_get([], STANDARD, uid_of(study))
    assert (status.Status, whole.PatientName, whole.StudyReadDate) == (0, "Ωμέγα", "20200102")
    assert (whole.NumberOfStudyRelatedInstances, "StudyID" in whole) == (4, False)
    part = get(archive, uid_of(study), "StudyStatusID", "StudyID", "KVP")
    assert (part.Status, part.AttributeIdentifierList) == (0x0107, Tag("KVP"))
    assert {one.keyword: one.value for one in from_bytes(part.data)} == {"StudyStatusID": "READ", "StudyID": ""}
    assert get(archive, "1.2.3").Status == 0x0112


def test_deletions_at_three_levels_go_to_the_bin(archive, study):
    images = [data_set(ReferencedSOPInstanceUID=uid) for uid in ("1.2.3", study[0].SOPInstanceUID)]
    assert tell(archive, uid_of(study), DELETED, QueryRetrieveLevel="IMAGE", ReferencedImageSequence=images) == 0x0112
    assert_comes_back(archive, study[1:])
    listed = [data_set(SeriesInstanceUID=study[2].SeriesInstanceUID)]
    assert tell(archive, uid_of(study), DELETED, QueryRetrieveLevel="SERIES", ReferencedSeriesSequence=listed) == 0
    assert_comes_back(archive, study[1:2])
    assert [tell(archive, uid_of(study), DELETED, QueryRetrieveLevel="STUDY") for _ in range(2)] == [0, 0x0112]
    assert (people(archive), [one["instances"] for one in archive.run("bin", "list")]) == ([], [1, 2, 1])


def test_the_standard_class_deletes_a_study_with_no_data_set(archive, study):
    assert (tell(archive, uid_of(study), DELETED, STANDARD), people(archive)) == (0, [])


def test_an_event_that_is_unclear_or_about_another_study_changes_nothing(archive, study):
    (other,) = archive.store(image())
    elsewhere = [data_set(ReferencedSOPInstanceUID=other.SOPInstanceUID)]
    for event, kind, information, status in [
        (DELETED, PRIVATE, {}, 0x0115),
        (DELETED, PRIVATE, {"QueryRetrieveLevel": "PATIENT"}, 0x0115),
        (DELETED, PRIVATE, {"QueryRetrieveLevel": "SERIES"}, 0x0115),
        (DELETED, PRIVATE, {"QueryRetrieveLevel": "IMAGE", "ReferencedImageSequence": [data_set()]}, 0x0115),
        (DELETED, PRIVATE, {"QueryRetrieveLevel": "IMAGE", "ReferencedImageSequence": elsewhere}, 0x0112),
        (DELETED, STANDARD, {"ReferencedImageSequence": elsewhere}, 0x0115),
        (UPDATED, STANDARD, {"StudyID": "1", "StudyDate": "20260231"}, 0x0115),
        (5, STANDARD, {"StudyID": "1"}, 0),
        (7, STANDARD, {"StudyReadDate": "20260231"}, 0x0115),
        (10, STANDARD, {"StudyID": "1"}, 0x0113),
    ]:
        assert tell(archive, uid_of(study), event, kind, **information) == status, information
    archive.run("study", "pin", uid_of(study))
    assert tell(archive, uid_of(study), DELETED, STANDARD) == 0x0110
    assert archive.run("correction", "list") == []


def test_only_a_station_with_the_right_may_and_only_what_it_may_see(archive, study):
    assert (
        archive.peer(STANDARD, PRIVATE).rejection
        == archive.peer(STANDARD, roles={STANDARD: (0, 1)}).rejection
        == (1, 1, 3)
    )
    assert get(archive, uid_of(study), calling="RIS").Status == 0x0124
    archive.run("station", "add", "RIS", "127.0.0.1")
    assert tell(archive, uid_of(study), 7, STANDARD) == 0x0124
    archive.run("station", "add", "RIS", "127.0.0.1", "--rights", "default,edit")
    assert tell(archive, uid_of(study), DELETED, STANDARD) == 0x0124
    archive.run("station", "add", "RIS", "127.0.0.1", "--rights", "delete", "--restrict", "InstitutionName=North")
    assert tell(archive, uid_of(study), UPDATED, StudyID="1") == 0x0124
    assert [tell(archive, uid_of(study), event, STANDARD) for event in (DELETED, 7)] == [0x0112] * 2
    archive.run("station", "add", "RIS", "127.0.0.1", "--rights", "query", "--restrict", "InstitutionName=North")
    assert get(archive, uid_of(study), calling="RIS").Status == 0x0112
    assert archive.run("correction", "list") == []


def test_corrections_are_told_in_order_after_an_outage_and_a_kill(archive, study):
    archive.set(retry_interval_s=1)
    archive.run("station", "add", "VNA", "127.0.0.1", port := free_port(), "--notify", "changes")
    archive.run("correction", "undo", archive.run("study", "edit", uid_of(study), "PatientName=Ωμέγα")["id"])
    archive.run("correction", "undo", archive.run("study", "delete", uid_of(study))["id"])
    archive.run("instance", "delete", study[0].SOPInstanceUID)
    archive.run("series", "delete", study[2].SeriesInstanceUID)
    archive.run("study", "delete", uid_of(study))
    restart(archive)
    with told(port, status=iter([0x0110, 0, 0, 0x0112, 0, 0]).__next__) as events:
        drained(archive)
    assert [one[:3] for one in events] == [(STANDARD, UPDATED, uid_of(study))] * 3 + [
        (PRIVATE, DELETED, uid_of(study))
    ] * 3
    _, edit, undo, instance, one_series, whole = (one[3] for one in events)
    assert (edit.PatientName, undo.PatientName) == ("Ωμέγα", "Phantom^One")
    assert [one.QueryRetrieveLevel for one in (instance, one_series, whole)] == ["IMAGE", "SERIES", "STUDY"]
    assert instance.ReferencedImageSequence[0].ReferencedSOPInstanceUID == study[0].SOPInstanceUID
    assert one_series.ReferencedSeriesSequence[0].SeriesInstanceUID == study[2].SeriesInstanceUID


def test_a_station_with_only_the_standard_class_hears_of_studies_and_never_of_a_part(archive, study):
    archive.set(retry_count=0)
    archive.run("station", "add", "VNA", "127.0.0.1", port := free_port(), "--notify", "changes")
    with told(port, [STANDARD]) as events:
        archive.run("instance", "delete", study[0].SOPInstanceUID)
        assert "does not take" in reaches(archive, the_job(archive, "change"), "failed")["reason"]
        archive.run("job", "drop", 1)
        archive.run("study", "delete", uid_of(study))
        drained(archive)
    assert [one[:2] for one in events] == [(STANDARD, DELETED)]


def test_two_appliances_keep_each_other_in_step_and_nothing_comes_back(archive, neighbour):
    options = ("--rights", "default,edit,delete", "--notify", "changes")
    neighbour.join(archive, *options)
    neighbour.run("station", "add", "arm", "127.0.0.1", archive.port, *options)
    study = neighbour.store(*archive.store(*series(2, PatientSex="M")))
    archive.run("study", "edit", uid_of(study), "PatientID=P2", "PatientSex=")
    wait_for(lambda: neighbour.run("correction", "list"))
    assert [(one["handle"][:2], one["sex"]) for one in neighbour.run("patient", "show", uid_of(study))] == [("P2", "")]
    neighbour.run("instance", "delete", study[0].SOPInstanceUID)
    wait_for(lambda: people(archive) == [("P2", "Phantom^One", 1)])
    assert [len(one.run("job", "list")) for one in (archive, neighbour)] == [1, 1]

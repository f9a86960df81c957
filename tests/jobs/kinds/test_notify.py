from pynetdicom import evt, register_uid
from pynetdicom.service_class import StorageServiceClass

from tests.support.jobs import drained, restart
from tests.support.objects import series
from tests.support.waiting import free_port
from tests.support.workflow import listening

CONTENT, AVAILABILITY = "1.2.840.10008.1.9", "1.2.840.10008.5.1.4.33"
register_uid(CONTENT, "BasicStudyContentNotification", StorageServiceClass)  # pynetdicom has dropped it.


def test_each_notification_goes_once_the_study_is_quiet_also_after_a_kill(archive):
    contents, notices, port = [], [], free_port()
    handlers = [
        (evt.EVT_C_STORE, lambda event: contents.append(event.dataset) or 2),  # "None of it is here" is a success.
        (evt.EVT_N_CREATE, lambda event: notices.append(event.attribute_list) or (0, None)),
    ]
    archive.set(study_quiet_s=3600)
    archive.run("station", "add", "RIS", "127.0.0.1", port, "--notify", "study-content,availability")
    first = series(2, SpecificCharacterSet="ISO_IR 192", PatientName="山田^太郎")
    second = series(1, StudyInstanceUID=first[0].StudyInstanceUID, PatientName="")
    with listening(port, [CONTENT, AVAILABILITY], handlers):
        archive.store(*first)
        archive.store(*second)
        assert [job["state"] for job in restart(archive).run("job", "list")] == ["pending"] * 2
        archive.run("job", "retry", "--all")
        drained(archive)
        (content,), (notice,) = contents, notices

        archive.set(study_quiet_s=2)
        archive.store(*series(1, StudyInstanceUID=first[0].StudyInstanceUID, PatientName=""))
        drained(archive)
        assert [len(one.ReferencedSeriesSequence) for one in (contents[1], notices[1])] == [3, 3]

    expected = {one[0].SeriesInstanceUID: [instance.SOPInstanceUID for instance in one] for one in (first, second)}
    for told, key in ((content, "ReferencedImageSequence"), (notice, "ReferencedSOPSequence")):
        assert told.StudyInstanceUID == first[0].StudyInstanceUID
        listed = told.ReferencedSeriesSequence
        assert {
            one.SeriesInstanceUID: [item.ReferencedSOPInstanceUID for item in one[key]] for one in listed
        } == expected
    assert (content.PatientName, content.ReferencedSeriesSequence[0].RetrieveAETitle) == ("山田^太郎", "arm")
    item = notice.ReferencedSeriesSequence[0].ReferencedSOPSequence[0]
    assert (item.InstanceAvailability, item.RetrieveAETitle) == ("ONLINE", "arm")


def test_an_operator_sends_either_notification_for_one_study(archive):
    told, port = [], free_port()
    handlers = [
        (evt.EVT_C_STORE, lambda event: told.append((CONTENT, event.dataset.StudyInstanceUID)) or 0),
        (
            evt.EVT_N_CREATE,
            lambda event: told.append((AVAILABILITY, event.attribute_list.StudyInstanceUID)) or (0, None),
        ),
    ]
    archive.run("station", "add", "RIS", "127.0.0.1", port)
    archive.store(*(study := series(2)), *series(1))
    uid = study[0].StudyInstanceUID
    assert "there is no study 1.2.3" in archive.try_run("study", "notify", "1.2.3", "RIS")[2]
    with listening(port, [CONTENT, AVAILABILITY], handlers):
        archive.run("study", "notify", uid, "ris")
        archive.run("study", "notify", uid, "RIS", "--availability")
        drained(archive)
    assert sorted(told) == [(CONTENT, uid), (AVAILABILITY, uid)]

"""A notice of a correction names a whole study, so it must not reach another patient who has the same study UID."""

from tests.services.test_management import DELETED, PRIVATE, told
from tests.support.jobs import drained, reaches, the_job
from tests.support.objects import series
from tests.support.volumes import uid_of
from tests.support.waiting import free_port


def test_a_notice_spares_another_patient_with_the_same_study_uid(archive):
    archive.run("station", "add", "VNA", "127.0.0.1", port := free_port(), "--notify", "changes")
    ours = archive.store(*series(2, PatientID="A"))
    archive.store(*series(1, PatientID="B", StudyInstanceUID=uid_of(ours)))
    with told(port) as events:
        archive.run("study", "edit", uid_of(ours), "PatientName=Doe", "--patient", "A")
        assert "another patient's images" in reaches(archive, the_job(archive, "change"), "failed")["reason"]
        archive.run("job", "drop", 1)
        archive.run("study", "delete", uid_of(ours), "--patient", "A")
        drained(archive)
    ((kind, event, _, information),) = events
    assert (kind, event, information.QueryRetrieveLevel) == (PRIVATE, DELETED, "IMAGE")
    named = {one.ReferencedSOPInstanceUID for one in information.ReferencedImageSequence}
    assert named == {one.SOPInstanceUID for one in ours}

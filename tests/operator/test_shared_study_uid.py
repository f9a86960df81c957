"""A Study Instance UID that stands under two patients is never given out whole by a command or a download."""

import io
import zipfile

import pydicom
import pytest

from tests.support.objects import image, new_uid, to_bytes
from tests.support.waiting import wait_for
from tests.support.web import Web


@pytest.fixture
def study(archive):
    uids = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid(), "StudyDate": "20200101"}
    return archive.store(image(PatientID="A", PatientName="Alpha", **uids), image(PatientID="B", **uids))


def handles(archive, study):
    return [one["handle"] for one in archive.run("patient", "show", study[0].StudyInstanceUID)]


def test_export_names_the_choices_and_writes_only_the_chosen(archive, study, tmp_path):
    words = ("export", study[0].StudyInstanceUID, tmp_path / "stick")
    refusal = archive.refuse(*words)
    assert all(text in refusal for text in ("--patient", "Alpha", *handles(archive, study)))
    assert not (tmp_path / "stick").exists()
    assert "no patient C" in archive.refuse(*words, "--patient", "C")
    assert archive.run(*words, "--patient", "B")["added"] == 1
    (path,) = (one for one in (tmp_path / "stick").rglob("*") if one.is_file() and one.name != "DICOMDIR")
    assert pydicom.dcmread(path).PatientID == "B"
    assert "Alpha" not in (archive.data / "service/audit.jsonl").read_text()


@pytest.mark.parametrize(("level", "key"), [("study", "StudyInstanceUID"), ("series", "SeriesInstanceUID")])
def test_send_names_the_choices_and_sends_only_the_chosen(archive, study, destination, level, key):
    receiver, words = destination(archive), (level, "send", study[0][key].value, "DEST")
    assert "--patient" in archive.refuse(*words)
    assert archive.run("job", "list") == []
    (job,) = archive.run(*words, "--patient", handles(archive, study)[1])
    wait_for(lambda: archive.run("job", "show", job["id"])["state"] == "done")
    assert receiver.received == [to_bytes(study[1])]


def test_a_patient_is_sent_by_handle_without_the_other_patients_part(archive, study, destination):
    destination(archive)
    (job,) = archive.run("patient", "send", handles(archive, study)[0], "DEST")
    assert job["total"] == 1


def test_a_prefetched_prior_holds_only_that_patients_part(archive, study, destination):
    receiver = destination(archive)
    archive.run("prefetch", "add", "DEST")
    archive.store(image(PatientID="B", StudyDate="20210101"))
    wait_for(lambda: [one for one in archive.run("job", "list", "--state", "done") if one["kind"] == "send"])
    assert receiver.received == [to_bytes(study[1])]


def test_a_download_names_the_choices_and_holds_only_the_chosen(archive, study):
    web = Web(archive)
    program, url = web.program(), f"{web.url}/dicom-web/studies/{study[0].StudyInstanceUID}"
    refusal = program.get(url, params={"accept": "application/zip"})
    assert refusal.status_code == 409
    assert all(handle in refusal.text for handle in handles(archive, study))
    answer = program.get(url, params={"accept": "application/zip", "patient": "A"})
    with zipfile.ZipFile(io.BytesIO(answer.content)) as files:
        assert [pydicom.dcmread(files.open(name)).PatientID for name in files.namelist()] == ["A"]
    assert program.get(url, params={"patient": "C"}).status_code == 404

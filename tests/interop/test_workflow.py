"""Commitment, worklists and remote archives against Orthanc and DCMTK."""

import pydicom
import pytest

from tests.support import dcmtk
from tests.support.jobs import reaches, restart, the_job
from tests.support.objects import CT, EXPLICIT, data_set, image, new_uid, series, to_bytes
from tests.support.orthanc import orthanc, rest
from tests.support.peer import Peer
from tests.support.waiting import free_ports, wait_for


@pytest.fixture
def peer(archive, tmp_path):
    """Orthanc's DICOM and HTTP ports. It knows us, and we know it."""
    dicom, http = free_ports(2)
    archive.run("station", "add", "ORTHANC", "127.0.0.1", dicom, "--commit")
    options = {
        "HttpServerEnabled": True,
        "HttpPort": http,
        "DicomModalities": {"us": ["arm", "127.0.0.1", archive.port]},
    }
    with orthanc(tmp_path / "orthanc", dicom, **options):
        yield dicom, http


def test_orthanc_asks_for_commitment_and_is_called_back(archive, peer):
    archive.set(commitment_wait_s=0)
    (stored,), never = archive.store(image()), image()
    asked = {"DicomInstances": [[one.SOPClassUID, one.SOPInstanceUID] for one in (stored, never)]}
    path = rest(peer[1], "/modalities/us/storage-commitment", asked)["Path"]
    result = wait_for(lambda: (shown := rest(peer[1], path))["Status"] != "Pending" and shown)
    assert [one["SOPInstanceUID"] for one in result["Success"]] == [stored.SOPInstanceUID]
    assert [(one["SOPInstanceUID"], one["FailureReason"]) for one in result["Failures"]] == [
        (never.SOPInstanceUID, 0x0112)
    ]


def test_orthanc_commits_to_what_we_route_to_it(archive, peer):
    archive.set(route_delay_s=1)
    archive.run("route", "add", "ORTHANC")
    archive.store(*series(3))
    assert reaches(archive, the_job(archive, "send"), "done")["done"] == 3
    assert rest(peer[1], "/statistics")["CountInstances"] == 3
    assert [job["Type"] for job in rest(peer[1], "/jobs?expand")] == ["StorageCommitmentScp"]


def test_a_study_is_found_in_orthanc_and_pulled(archive, peer):
    study = series(3, SpecificCharacterSet="ISO_IR 100", PatientName="Müller^A", StudyDate="20260301")
    with Peer(peer[0]).associate([CT], called="ORTHANC") as modality:
        assert [modality.store(one).Status for one in (*study, image())] == [0] * 4
    (found,) = archive.run("remote", "find", "orthanc", "--name", "Mül", "--date", "2026-03-01")["studies"]
    assert (found["patient_name"], found["modalities"], found["instances"]) == ("Müller^A", "CT", "3")
    assert archive.run("remote", "pull", "ORTHANC", found["uid"])["state"] == "done"
    assert sorted(archive.contents()) == sorted(map(to_bytes, study))
    assert "sent nothing" in archive.refuse("remote", "pull", "ORTHANC", "1.2.3")


def write_entry(path, patient):
    step = data_set(
        Modality="CT",
        ScheduledStationAETitle="CT1",
        ScheduledProcedureStepStartDate="19990101",
        ScheduledProcedureStepStartTime="0800",
        ScheduledProcedureStepID="S1",
        ScheduledProcedureStepDescription="Head",
    )
    entry = data_set(
        SpecificCharacterSet="ISO_IR 100", PatientID=patient, PatientName="Müller^A", StudyInstanceUID=new_uid()
    )
    entry.update(
        data_set(RequestedProcedureID="R1", RequestedProcedureDescription="Head", ScheduledProcedureStepSequence=[step])
    )
    entry.ensure_file_meta()
    entry.file_meta.update(data_set(TransferSyntaxUID=EXPLICIT))
    entry.file_meta.MediaStorageSOPClassUID, entry.file_meta.MediaStorageSOPInstanceUID = "1.2.3", new_uid()
    entry.save_as(path, enforce_file_format=True)


def listed_by_findscu(archive, folder):
    for path in folder.glob("rsp*"):
        path.unlink()
    keys = dcmtk.keys(PatientID="", PatientName="", **{"ScheduledProcedureStepSequence[0].Modality": "CT"})
    dcmtk.run("findscu", "-W", "-X", "-od", folder, "-aec", "arm", *keys, "127.0.0.1", archive.port)
    answers = [pydicom.dcmread(path) for path in sorted(folder.glob("rsp*"))]
    assert all(one.PatientName == "Müller^A" for one in answers)
    return sorted(one.PatientID for one in answers)


def test_wlmscpfs_is_polled_and_its_entries_are_kept_while_it_is_down(archive, tmp_path):
    (folder := tmp_path / "RIS").mkdir()
    (folder / "lockfile").touch()
    for patient in ("A", "B"):
        write_entry(folder / f"{patient}.wl", patient)
    (port,) = free_ports(1)
    archive.set(worklist_poll_s=1, retry_count=0)
    archive.run("station", "add", "RIS", "127.0.0.1", port, "--worklist-source")
    with dcmtk.server("wlmscpfs", port, "-s", "-dfp", tmp_path):
        wait_for(lambda: listed_by_findscu(archive, tmp_path) == ["A", "B"])
    restart(archive)
    first = wait_for(lambda: archive.run("job", "list", "--state", "failed"))[0]["id"]
    wait_for(lambda: [job["id"] > first for job in archive.run("job", "list", "--state", "failed")] == [True])
    assert listed_by_findscu(archive, tmp_path) == ["A", "B"]

    (folder / "A.wl").unlink()
    with dcmtk.server("wlmscpfs", port, "-s", "-dfp", tmp_path):
        wait_for(lambda: listed_by_findscu(archive, tmp_path) == ["B"])
        assert archive.run("job", "list", "--state", "failed") == []


def test_a_folder_of_worklist_files_is_imported(archive, tmp_path):
    for patient in ("A", "B"):
        write_entry(tmp_path / f"{patient}.wl", patient)
    assert archive.run("worklist", "import", tmp_path)["added"] == 2
    assert listed_by_findscu(archive, tmp_path) == ["A", "B"]

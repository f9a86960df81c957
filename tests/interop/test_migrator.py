"""Orthanc and dcmqrscp as the migrator's sources, and as its third station."""

from contextlib import contextmanager

import pytest

from tests.support.dcmqrscp import PATIENT_ROOT_ONLY, dcmqrscp
from tests.support.objects import CT, series
from tests.support.old_archive import ended, migrate
from tests.support.orthanc import orthanc
from tests.support.peer import Peer
from tests.support.waiting import free_ports


@contextmanager
def running(title, folder, port, known, **options):
    if title == "ORTHANC":
        modalities = {name: [name, "127.0.0.1", at] for name, at in known.items()}
        with orthanc(folder / title, port, DicomModalities=modalities, SyncStorageArea=False, **options):
            yield
        return
    with dcmqrscp(folder, port, known):
        yield


def fill(title, port):
    """With a busy day, a busy second, and dates that are absent or malformed. Returns the instances' UIDs."""
    moments = [("20200301", time) for time in ("08", "0930", "101500.25", "", *["120000"] * 4)]
    moments += [(day, "1200") for day in ("20190101", "20210101", "2018.01.03", "", "", "", "junk")]
    instances = []
    for at, (day, time) in enumerate(moments):
        values = {"StudyDate": day, "StudyTime": time, "PatientID": f"{'Pp'[at % 2]}_{at}"}
        instances += (study := series(4 if at == 0 else 1, **values))
        instances += series(1, StudyInstanceUID=study[0].StudyInstanceUID, **values) if at == 1 else []
    with Peer(port).associate([CT], called=title) as modality:
        assert {modality.store(one).Status for one in instances} == {0}
    return sorted(one.SOPInstanceUID for one in instances)


@pytest.mark.parametrize(
    ("title", "options"),
    [("ORTHANC", {}), ("ORTHANC", {"LimitFindResults": 3, "LimitFindInstances": 2}), ("QR", {})],
    ids=["orthanc", "capped orthanc", "dcmqrscp"],
)
def test_everything_comes_to_us_and_only_once(archive, tmp_path, title, options):
    (port,) = free_ports(1)
    archive.set(retry_count=0)
    archive.run("station", "add", title, "127.0.0.1", port)
    with running(title, tmp_path, port, {"arm": archive.port}, **options):
        uids = fill(title, port)
        code, report = migrate(archive, title)
        assert (code, report["studies"]["whole"], report["instances"]["source"]) == (0, 15, len(uids)), report
        assert [uid for (uid,) in archive.query_index("SELECT uid FROM instances ORDER BY uid")] == uids
        archive.run("station", "add", title, "127.0.0.1", port, "--rights", "echo")
        archive.run("migrator", "relist")
        assert (ended(archive)[1]["studies"]["whole"], archive.run("station", "refused")) == (15, [])


@pytest.mark.parametrize(("source", "third"), [("ORTHANC", "QR"), ("QR", "ORTHANC")])
def test_everything_goes_to_a_third_station(archive, tmp_path, source, third):
    ports = dict(zip((source, third), free_ports(2), strict=True))
    archive.set(retry_count=0)
    for title, port in ports.items():
        archive.run("station", "add", title, "127.0.0.1", port)
    with running(source, tmp_path, ports[source], ports), running(third, tmp_path, ports[third], ports):
        count = len(fill(source, ports[source]))
        assert "know" in migrate(archive, source, "--until", "2019-12-31")[1]["reason"]  # It does not know us.
        # dcmqrscp has refused instances that came on several associations at once.
        code, report = migrate(archive, source, "--to", third, "--parallel", "1" if third == "QR" else "4")
    assert (code, report["studies"]["whole"], report["instances"]["destination"]) == (0, 15, count), report
    assert archive.files() == []


@pytest.mark.parametrize("cap", [0, 3])
def test_everything_comes_from_orthanc_in_patient_root(archive, tmp_path, cap):
    (port,) = free_ports(1)
    archive.run("station", "add", "ORTHANC", "127.0.0.1", port, "--query-model", "patient-root")
    with running("ORTHANC", tmp_path, port, {"arm": archive.port}, LimitFindResults=cap):
        uids = fill("ORTHANC", port)
        code, report = migrate(archive, "ORTHANC")
    assert (code, report["studies"]["whole"], report["instances"]["destination"]) == (0, 15, len(uids)), report


def test_a_third_station_without_study_root_is_counted(archive, tmp_path):
    ports = dict(zip(("ORTHANC", "QR"), free_ports(2), strict=True))
    for title, port in ports.items():
        archive.run("station", "add", title, "127.0.0.1", port)
    known = ports | {"arm": archive.port}
    with running("ORTHANC", tmp_path, ports["ORTHANC"], known), dcmqrscp(tmp_path, ports["QR"], {}, *PATIENT_ROOT_ONLY):
        count = len(fill("ORTHANC", ports["ORTHANC"]))
        code, report = migrate(archive, "ORTHANC", "--to", "QR", "--parallel", "1")
    assert (code, report["studies"]["whole"], report["instances"]["destination"]) == (0, 15, count), report

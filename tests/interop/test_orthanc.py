"""Orthanc as a destination and as a source."""

from tests.support import dcmtk
from tests.support.objects import series, to_bytes
from tests.support.orthanc import orthanc
from tests.support.peer import MOVE, counts
from tests.support.waiting import free_port


def test_a_study_goes_to_orthanc_and_comes_back_identical(archive, tmp_path):
    port = free_port()
    instances = archive.store(*series(3, size=128))
    study = {"StudyInstanceUID": instances[0].StudyInstanceUID}
    archive.run("station", "add", "ORTHANC", "127.0.0.1", port)
    with orthanc(tmp_path / "orthanc", port, DicomModalities={"us": ["arm", "127.0.0.1", archive.port]}):
        assert archive.run("station", "echo", "ORTHANC")["echo"] == "success"
        with archive.peer(MOVE) as peer:
            assert counts(peer.move("ORTHANC", "STUDY", **study)[-1]) == (3, 0, 0)
        for path in archive.files():
            path.unlink()
        keys = dcmtk.keys(QueryRetrieveLevel="STUDY", **study)
        dcmtk.run("movescu", "-S", "-aec", "ORTHANC", "-aem", "arm", *keys, "127.0.0.1", port)
    assert sorted(archive.contents()) == sorted(map(to_bytes, instances))

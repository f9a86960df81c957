"""All that queries or moves, against archives that are not asked in Study Root."""

import pytest

from tests.support.dcmqrscp import PATIENT_ROOT_ONLY, PATIENT_STUDY_ONLY, STRICT, dcmqrscp
from tests.support.jobs import drained
from tests.support.objects import CT, from_bytes, series
from tests.support.old_archive import migrate
from tests.support.orthanc import orthanc
from tests.support.peer import FIND, MOVE, Peer, counts
from tests.support.waiting import free_port


def held(archive):
    return {uid for (uid,) in archive.query_index("SELECT uid FROM instances")}


def uids(*studies):
    return {one.SOPInstanceUID for study in studies for one in study}


def fill(title, port):
    """Two studies of Ann's, the first with two series, and one each of Bob's and Cy's."""
    ann = {"PatientID": "A", "PatientName": "Ann^A", "PatientBirthDate": "19610412", "StudyDate": "20200101"}
    first = series(2, StudyDescription="Stress echo", **ann)
    first += series(2, StudyInstanceUID=first[0].StudyInstanceUID, StudyDescription="Stress echo", **ann)
    others = (series(1, PatientID=name[0], PatientName=name, PatientBirthDate="19800101") for name in ("Bob", "Cy"))
    studies = [first, series(1, **ann), *others]
    with Peer(port).associate([CT], called=title) as modality:
        assert {modality.store(one).Status for study in studies for one in study} == {0}
    return studies


def found(archive, title, *filters):
    return sorted(
        (one["patient_name"], one["uid"]) for one in archive.run("remote", "find", title, *filters)["studies"]
    )


def named(*studies):
    return sorted((str(study[0].PatientName), study[0].StudyInstanceUID) for study in studies)


def use_every_way(archive, receiver, title, studies):
    first, second, bob, cy = studies
    assert found(archive, title) == named(*studies)
    assert found(archive, title, "--born", "1960-01-01..1969-12-31") == named(first, second)
    assert found(archive, title, "--name", "Bob") == named(bob)
    assert found(archive, title, "--description", "echo") == named(first)
    with archive.peer(FIND, calling="VIEWER") as viewer:
        *pending, final = viewer.find("STUDY", PatientName="Cy*", StudyInstanceUID="")
    assert ([one.identifier.StudyInstanceUID for one in pending], final.Status) == ([cy[0].StudyInstanceUID], 0)
    with archive.peer(MOVE, calling="VIEWER") as viewer:
        final = viewer.move("DEST", "STUDY", StudyInstanceUID=cy[0].StudyInstanceUID)[-1]
    assert (final.Status, counts(final), uids(map(from_bytes, receiver.received))) == (0, (1, 0, 0), uids(cy))
    archive.run("remote", "pull", title, bob[0].StudyInstanceUID)
    assert held(archive) == uids(bob)
    assert "does it have that study" in archive.try_run("remote", "pull", title, "1.2.3")[2]
    archive.run("prefetch", "add", "--on", "worklist")
    archive.run("worklist", "add", "PatientID=A", "PatientName=Ann^A", "Modality=CT")
    drained(archive)
    assert held(archive) == uids(bob, first, second)
    code, report = migrate(archive, title, "--by-series")
    assert (code, report["studies"]["listed"], held(archive)) == (0, 4, uids(*studies)), report
    assert not any("caps its answers" in line for line in report["not_verified"])


@pytest.mark.parametrize(
    "options", [PATIENT_ROOT_ONLY, (*PATIENT_ROOT_ONLY, *STRICT), PATIENT_STUDY_ONLY], ids=["root", "strict", "only"]
)
def test_dcmqrscp_without_study_root(archive, destination, tmp_path, options):
    receiver, port = destination(archive), free_port()
    archive.run("station", "add", "QR", "127.0.0.1", port, "--span", "--forward-moves", "--echo-first")
    with dcmqrscp(tmp_path, port, {"arm": archive.port, "DEST": receiver.port}, *options):
        use_every_way(archive, receiver, "QR", fill("QR", port))


def test_orthanc_in_the_model_that_the_station_is_set_to(archive, destination, tmp_path):
    receiver, port = destination(archive), free_port()
    options = "--span", "--forward-moves", "--query-model", "patient-root"
    archive.run("station", "add", "ORTHANC", "127.0.0.1", port, *options)
    known = {title: [title, "127.0.0.1", at] for title, at in (("arm", archive.port), ("DEST", receiver.port))}
    with orthanc(tmp_path, port, DicomModalities=known, SyncStorageArea=False):
        use_every_way(archive, receiver, "ORTHANC", fill("ORTHANC", port))


def test_a_part_of_a_study_is_listed_and_pulled_and_never_widened_to_the_study(archive, tmp_path):
    archive.set(retry_count=0)
    archive.run("station", "add", "QR", "127.0.0.1", port := free_port())
    with dcmqrscp(tmp_path, port, {"arm": archive.port}, "--no-study-root", *STRICT):
        first = fill("QR", port)[0]
        study, (one, other) = ("QR", first[0].StudyInstanceUID), (first[at].SeriesInstanceUID for at in (0, 2))
        assert {row["uid"] for row in archive.run("remote", "show", *study)} == {one, other}
        assert {row["uid"] for row in archive.run("remote", "show", *study, "--series", one)} == uids(first[:2])
        archive.run("remote", "pull", *study, "--series", one, "--instance", first[0].SOPInstanceUID)
        archive.run("station", "edit", "QR", "--query-model", "patient-study-only")
        assert "has no SERIES level" in archive.try_run("remote", "pull", *study, "--series", other)[2]
        assert held(archive) == uids(first[:1])
        archive.run("station", "edit", "QR", "--query-model", "none")
        archive.run("remote", "pull", *study, "--series", other)
        assert held(archive) == uids(first[:1], first[2:])
        assert "needs --series" in archive.refuse("remote", "pull", *study, "--instance", "1.2")


def test_a_study_uid_under_two_patients_is_fetched_whole_and_each_part_stays_its_patients(archive, tmp_path):
    archive.run("station", "add", "QR", "127.0.0.1", port := free_port())
    ann = series(2, PatientID="A", PatientName="Ann")
    bob = series(2, PatientID="B", PatientName="Bob", StudyInstanceUID=ann[0].StudyInstanceUID)
    archive.store(*ann)
    with dcmqrscp(tmp_path, port, {"arm": archive.port}, *PATIENT_ROOT_ONLY, *STRICT):
        with Peer(port).associate([CT], called="QR") as modality:
            assert {modality.store(one).Status for one in ann + bob} == {0}
        code, report = migrate(archive, "QR")
        assert (code, report["instances"], held(archive)) == (0, {"source": 4, "destination": 4}, uids(ann, bob))
        assert archive.run("remote", "pull", "QR", ann[0].StudyInstanceUID)["done"] == 4
    assert sorted(one["patient_name"] for one in archive.run("study", "list")["studies"]) == ["Ann", "Bob"]

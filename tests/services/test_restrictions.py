import pytest

from tests.support.objects import CT, EXPLICIT, image, series, to_bytes
from tests.support.peer import FIND, MOVE, PATIENT_FIND, PATIENT_GET, counts
from tests.support.volumes import ask_to_migrate, uid_of


@pytest.fixture
def studies(archive):
    """One patient's studies at two institutions, and another patient's at the one that MODALITY may not see."""
    archive.run("station", "add", "MODALITY", "127.0.0.1", "--restrict", "institutionname=North*")
    north, south = series(2, InstitutionName="North Clinic"), series(3, InstitutionName="South")
    archive.store(*north, *south, image(PatientID="P2", InstitutionName="South"), image(PatientID="P3"))
    return north, south


def test_queries_at_every_level_show_only_what_matches(archive, studies):
    north, south = studies
    assert [one.StudyInstanceUID for one in archive.find("STUDY", StudyInstanceUID="")] == [uid_of(north)]
    assert archive.find("STUDY", InstitutionName="South") == []
    assert archive.find("SERIES", StudyInstanceUID=uid_of(south)) == []
    assert archive.find("IMAGE", SOPInstanceUID=south[0].SOPInstanceUID) == []
    related = {f"NumberOfPatientRelated{what}": None for what in ("Studies", "Series", "Instances")}
    (patient,) = archive.find("PATIENT", PATIENT_FIND, PatientID="", **related)
    assert (patient.PatientID, [patient[key].value for key in related]) == ("P1", [1, 1, 2])
    with archive.peer(FIND, calling="ANOTHER") as peer:
        assert len(peer.find("STUDY", StudyInstanceUID="")) == 5


def test_it_binds_moves_gets_and_staging(archive, studies, destination):
    (north, south), receiver = studies, destination(archive)
    with archive.peer(MOVE) as peer:
        assert counts(peer.move("DEST", "STUDY", StudyInstanceUID=[uid_of(north), uid_of(south)])[-1]) == (2, 0, 0)
        assert counts(peer.move("DEST", "IMAGE", SOPInstanceUID=south[0].SOPInstanceUID)[-1]) == (0, 0, 0)
    with archive.peer(PATIENT_GET, (CT, [EXPLICIT]), roles={CT: (0, 1)}) as peer:
        peer.get("PATIENT", PatientID="P1")
    assert receiver.received == peer.received == [to_bytes(one) for one in north]
    assert [ask_to_migrate(archive, one, 1) for one in studies] == [0, 0x0115]


def test_all_conditions_must_hold(archive):
    restrict = ("--restrict", "IssuerOfPatientID=A\\B", "--restrict", "Modality=MR")
    assert "restrict=" in archive.run("station", "add", "MODALITY", "127.0.0.1", *restrict)["options"][0]
    pairs = [("A", "MR"), ("B", "MR"), ("B", "CT"), ("C", "MR")]
    archive.store(*(image(IssuerOfPatientID=issuer, Modality=modality) for issuer, modality in pairs))
    assert sorted(one.IssuerOfPatientID for one in archive.find("STUDY", IssuerOfPatientID="")) == ["A", "B"]


def test_a_condition_that_cannot_be_tested_shows_nothing(archive):
    add = ("station", "add", "MODALITY", "127.0.0.1", "--restrict", "InstitutionAddress=X")
    assert "STUDY:InstitutionAddress in extra_query_keys" in archive.refuse(*add)
    archive.set(extra_query_keys="STUDY:InstitutionAddress")
    archive.run(*add)
    archive.store(image(InstitutionAddress="X"), image())
    assert len(archive.find("STUDY")) == 1
    archive.set(extra_query_keys="none")
    with archive.peer(FIND) as peer:
        assert [one.Status for one in peer.find("STUDY")] == [0x0124]

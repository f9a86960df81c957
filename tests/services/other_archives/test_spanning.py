import socket
import threading
from contextlib import ExitStack

import pytest
from pynetdicom import evt

from tests.support.objects import CT, data_set, image, series
from tests.support.orthanc import orthanc
from tests.support.peer import FIND, PATIENT_FIND, Peer
from tests.support.volumes import check_reaches, uid_of
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import listening

PARTIAL = 0xB000


def query(archive, level="STUDY", model=FIND, calling="VIEWER", called="arm", **keys):
    """The answers, and the final response."""
    with archive.peer(model, calling=calling, called=called) as peer:
        *pending, final = peer.find(level, **{"StudyInstanceUID": ""} | keys)
    return [one.identifier for one in pending], final


def uids(answers):
    return sorted(one.StudyInstanceUID for one in answers)


@pytest.fixture
def peers(archive):
    """Starts a pynetdicom archive with this handler, which we span."""
    with ExitStack() as stack:

        def start(title, on_find, *options):
            stack.enter_context(listening(port := free_port(), [FIND], [(evt.EVT_C_FIND, on_find)]))
            archive.run("station", "add", title, "127.0.0.1", port, "--span", *options)

        yield start


def giving(*studies):
    return lambda event: ((0xFF00, data_set(QueryRetrieveLevel="STUDY", **one)) for one in studies)


def test_answers_are_merged_without_doubles_at_every_level(archive, neighbour):
    neighbour.join(archive, "--span")
    both = series(3, SpecificCharacterSet="ISO_IR 192", PatientName="Ωμέγα")
    ours, theirs = (
        image(PatientID="OURS"),
        image(PatientID="THEIRS", PatientName="Müller", SpecificCharacterSet="ISO_IR 100"),
    )
    archive.store(*both[:2], ours)
    neighbour.store(*both[1:], theirs, image(PatientName="Namesake"))
    answers, final = query(archive, PatientName="", RetrieveAETitle="", PatientID="")
    assert final.Status == 0
    assert sorted((str(one.PatientName), one.RetrieveAETitle) for one in answers) == [
        ("Müller", "OLD"),
        ("Namesake", "OLD"),
        ("Phantom^One", "arm"),
        ("Ωμέγα", "arm"),
    ]
    images, _ = query(archive, "IMAGE", StudyInstanceUID=uid_of(both), InstanceNumber="")
    assert sorted(one.InstanceNumber for one in images) == [1, 2, 3]
    assert not any("SOPInstanceUID" in one for one in images)
    patients, _ = query(archive, "PATIENT", PATIENT_FIND, StudyInstanceUID=..., PatientID="")
    assert sorted(one.PatientID for one in patients) == ["OURS", "P1", "P1", "THEIRS"]


def test_what_we_can_have_moved_is_ours_and_near_line(archive, peers):
    told = [
        {"StudyInstanceUID": f"1.{at}", "InstanceAvailability": one}
        for at, one in enumerate(("ONLINE", "OFFLINE", ...))
    ]
    peers("MOVED", giving(*(one | {"RetrieveAETitle": "ELSEWHERE"} for one in told)), "--forward-moves")
    peers("SHOWN", giving({"StudyInstanceUID": "1.3", "InstanceAvailability": "ONLINE", "RetrieveAETitle": "OTHER"}))
    answers = sorted(query(archive, InstanceAvailability="")[0], key=lambda one: one.StudyInstanceUID)
    assert [(one.RetrieveAETitle, one.InstanceAvailability) for one in answers] == [
        ("arm", "NEARLINE"),
        ("arm", "OFFLINE"),
        ("arm", "NEARLINE"),
        ("OTHER", "ONLINE"),
    ]


def test_the_stations_are_asked_at_once_and_in_a_model_that_they_have(archive, peers):
    together = threading.Barrier(2, timeout=30)

    def on_find(event):
        yield 0xFF00, data_set(StudyInstanceUID=f"1.{together.wait()}")

    peers("ONE", on_find)
    peers("TWO", on_find)
    answers, final = query(archive, model=PATIENT_FIND, PatientID="P1")
    assert (uids(answers), final.Status) == (["1.0", "1.1"], 0)


def test_a_station_that_is_down_or_silent_makes_the_answer_partial_and_raises_an_alarm(archive, peers):
    ours = archive.store(image())
    peers("GOOD", giving({"StudyInstanceUID": "1.1"}))
    archive.run("station", "add", "DOWN", "127.0.0.1", free_port(), "--span")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        archive.run("station", "add", "SILENT", "127.0.0.1", silent.getsockname()[1], "--span")
        archive.set(span_timeout_s=2, request_timeout_s=3600)
        answers, final = query(archive)
    assert (uids(answers), final.Status) == (["1.1", uid_of(ours)], PARTIAL)
    assert final.ErrorComment == "partial: no answer from DOWN, SILENT"
    assert "lacks what SILENT holds: it did not finish in 2 s" in archive.log
    assert "nothing listens there" in check_reaches(archive, "other-archives", "warning")["detail"]
    archive.set(partial_answers="success")
    assert ((final := query(archive)[1]).Status, "DOWN" in final.ErrorComment) == (0, True)
    archive.run("station", "remove", "SILENT")
    archive.run("station", "remove", "DOWN")
    check_reaches(archive, "other-archives", "ok")


@pytest.mark.parametrize("ending", ["limit", "cancel"])
def test_the_limit_holds_and_a_cancel_is_passed_on(archive, peers, ending):
    cancelled = threading.Event()

    def on_find(event):
        yield from giving(*({"StudyInstanceUID": f"1.{at}"} for at in range(3)))(event)
        wait_for(lambda: event.is_cancelled)
        cancelled.set()
        yield 0xFE00, None

    archive.store(image())
    archive.set(max_query_responses=3 if ending == "limit" else 9, span_timeout_s=3600)
    peers("SLOW", on_find)
    with archive.peer(FIND) as peer:
        peer.request(0x20, "STUDY", {"StudyInstanceUID": ""})
        if ending == "cancel":
            assert [peer.read_message().Status for _ in range(4)] == [0xFF00] * 4
            peer.send(peer.cancel_pdu())
        statuses = [one.Status for one in peer.responses()]
    assert statuses == ([0xFF00] * 3 + [0xA700] if ending == "limit" else [0xFE00])
    assert cancelled.wait(60)


def test_a_stations_own_limit_is_not_taken_for_the_end(archive, neighbour):
    neighbour.join(archive, "--span")
    neighbour.set(max_query_responses=1)
    neighbour.store(image(), image())
    answers, final = query(archive)
    assert (len(answers), final.Status) == (1, 0xA700)


def test_a_series_in_another_archive_is_listed_past_the_limit(archive, neighbour):
    neighbour.join(archive, "--span")
    first, *_ = neighbour.store(*series(4))
    for one in (archive, neighbour):
        one.set(max_query_responses=2)
    assert len(archive.find("IMAGE", SeriesInstanceUID=first.SeriesInstanceUID)) == 4


def test_two_appliances_that_span_each_other_ask_once_whatever_their_titles(archive, neighbour):
    neighbour.join(archive, "--span", "--forward-moves")
    archive.run("partition", "add", "OTHER")
    # It knows us by another title than the one that we call from.
    neighbour.run("station", "add", "OTHER", "127.0.0.1", archive.port, "--span", "--forward-moves")
    neighbour.run("station", "add", "arm", "127.0.0.1", archive.port, "--span", "--forward-moves")
    studies = archive.store(image()) + neighbour.store(image())
    assert uids(query(archive)[0]) == uids(studies)
    assert (archive.log.count("C-FIND"), neighbour.log.count("C-FIND")) == (1, 1)
    assert uids(query(neighbour, called="OLD")[0]) == uids(studies)


def test_a_query_is_not_passed_back_to_its_caller(archive, peers):
    peers("OLD", giving({"StudyInstanceUID": "1.1"}))
    assert (uids(query(archive, calling="old")[0]), uids(query(archive)[0])) == ([], ["1.1"])


def test_what_was_corrected_here_does_not_come_back_from_elsewhere(archive, neighbour):
    neighbour.join(archive, "--span")
    edited, deleted = neighbour.store(*archive.store(image(), image()))
    archive.run("study", "edit", edited.StudyInstanceUID, "PatientID=P2")
    archive.run("study", "delete", deleted.StudyInstanceUID)
    assert query(archive, PatientID="P1")[0] == []


def test_a_restriction_binds_the_answers_of_a_station_that_ignores_its_key(archive, peers):
    def on_find(event):
        if event.identifier.QueryRetrieveLevel == "SERIES":
            yield 0xFF00, data_set(StudyInstanceUID=event.identifier.StudyInstanceUID, SeriesInstanceUID="2.1")
            return
        for at, name in enumerate(("North", "South", ...)):
            if event.identifier.StudyInstanceUID in ("", f"1.{at}"):
                yield 0xFF00, data_set(StudyInstanceUID=f"1.{at}", InstitutionName=name)

    peers("OLD", on_find)
    archive.run("station", "add", "VIEWER", "127.0.0.1", "--restrict", "InstitutionName=North")
    (answer,) = query(archive)[0]
    assert (answer.StudyInstanceUID, "InstitutionName" in answer) == ("1.0", False)
    assert [len(query(archive, "SERIES", StudyInstanceUID=uid)[0]) for uid in ("1.0", "1.1", "")] == [1, 0, 0]


def test_orthanc_is_spanned(archive, tmp_path):
    ours, theirs = archive.store(image()), image(SpecificCharacterSet="ISO_IR 100", PatientName="Müller")
    with orthanc(tmp_path / "orthanc", port := free_port()):
        with Peer(port).associate([CT], called="ORTHANC") as peer:
            assert [peer.store(one).Status for one in (*ours, theirs)] == [0, 0]
        archive.run("station", "add", "ORTHANC", "127.0.0.1", port, "--span")
        answers, final = query(archive, PatientName="", NumberOfStudyRelatedInstances=None)
    assert [(one.PatientName, one.NumberOfStudyRelatedInstances) for one in answers] == [
        ("Phantom^One", 1),
        ("Müller", 1),
    ]
    assert final.Status == 0

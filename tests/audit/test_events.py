"""What a real rsyslog receives."""

import base64
import socket

import pytest

from appliance.audit.actor import Actor
from appliance.audit.alerts import MAX_FOR_ONE_HOST
from appliance.audit.audit_log import AuditLog
from appliance.audit.events import AuditTrail, node
from appliance.audit.message import Query, Study
from appliance.jobs.kinds.changes import STUDY_MANAGEMENT
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from tests.support import jobs
from tests.support.certificates import Hospital, Identity
from tests.support.collector import Collector
from tests.support.objects import CT, EXPLICIT, from_bytes, image, series
from tests.support.peer import ECHO, FIND, MOVE, Peer
from tests.support.volumes import uid_of
from tests.support.workflow import calling

TRANSFER, ALERT, ACTIVITY = "DICOM Instances Transferred", "Security Alert", "Application Activity"
ACCESSED, DELETED = "DICOM Instances Accessed", "DICOM Study Deleted"


@pytest.fixture(scope="module")
def hospital(tmp_path_factory):
    return Hospital.make(tmp_path_factory.mktemp("hospital"))


@pytest.fixture
def collector(idle, hospital, tmp_path):
    """Of `idle`, and not yet started."""
    with Collector(tmp_path, hospital.peer, hospital.authority.certificate) as collector:
        hospital.enrol(idle).set(audit_server=f"127.0.0.1:{collector.port}")
        yield collector


def test_stores_sends_exports_and_imports(collector, archive, destination, tmp_path):
    collector.start()
    hostile = '<a b="c">&\x01\n]]>'
    first, second = series(3), series(2, PatientID=hostile, PatientName="山田^太郎", SpecificCharacterSet="ISO_IR 192")
    study = first[0].StudyInstanceUID
    archive.store(first[0], *second, *first[1:])
    archive.store(first[0])
    destination(archive)
    jobs.reaches(archive, jobs.send(archive, first), "done")
    archive.run("export", study, tmp_path / "disc")
    archive.run("import", tmp_path / "disc")
    archive.stop()

    start, stop = collector.wait_for(ACTIVITY, 2)
    assert (start.kind, stop.kind) == ("Application Start", "Application Stop")
    _, foreign, stored, again, sent, exported, imported, _ = collector.messages()
    assert (stored.priority, stored.application, stored.kind_of_message) == (b"85", b"appliance", b"DICOM+RFC3881")
    assert [(one.event, one.action, one.counts) for one in (stored, again, sent, exported, imported)] == [
        (TRANSFER, "C", [3]),
        (TRANSFER, "R", [1]),
        (TRANSFER, "R", [3]),
        ("Export", "R", [3]),
        ("Import", "C", []),
    ]
    assert [(one.objects, one.failure) for one in (stored, sent, exported, imported)] == [([study, "P1"], None)] * 4
    assert stored.roles == {"Source Role ID": "MODALITY", "Destination Role ID": "arm"}
    assert stored.value("ActiveParticipant", "NetworkAccessPointID") == "127.0.0.1"
    assert (sent.roles["Destination Role ID"], sent.requestors) == ("DEST", ["arm"])
    assert exported.roles["Destination Media"] == imported.roles["Source Media"] == (tmp_path / "disc").as_uri()
    assert foreign.objects[1] == '<a b="c">&\\x01\\n]]>'
    assert [one.text for one in foreign.root.iter("ParticipantObjectName")][1] == "山田^太郎"
    assert "Phantom" not in archive.log


def test_queries_and_retrieves(collector, archive, neighbour, destination):
    collector.start()
    neighbour.join(archive, "--forward-moves")
    neighbour.run("station", "add", "DEST", "127.0.0.1", destination(archive).port)
    ours, theirs = uid_of(archive.store(*series(2))), uid_of(neighbour.store(image(PatientID="P2")))
    archive.find("STUDY", PatientID="P1")
    with archive.peer(FIND, calling="VIEWER") as peer:
        assert peer.find("STUDY", StudyDate="yesterday")[-1].Status == 0xC001
    with archive.peer(MOVE, calling="VIEWER") as peer:
        assert [peer.move("DEST", "STUDY", StudyInstanceUID=uid)[-1].Status for uid in (ours, theirs)] == [0, 0]
    archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=ours)
    archive.stop()
    collector.wait_for(ACTIVITY, 2)

    asked, failed = sorted(collector.messages("Query"), key=lambda one: one.requestors)
    assert from_bytes(base64.b64decode(asked.root.findtext(".//ParticipantObjectQuery"))).PatientID == "P1"
    assert (asked.failure, failed.failure, failed.requestors) == (None, "status C001", ["VIEWER"])
    sent = [one for one in collector.messages(TRANSFER) if one.action == "R"]
    assert sorted((one.requestors, one.roles["Destination Role ID"], one.objects[::-1]) for one in sent) == [
        (["MODALITY"], "MODALITY", ["P1", ours]),
        (["VIEWER"], "DEST", ["P1", ours]),
        (["VIEWER"], "DEST", ["P2", theirs]),
    ]


def test_edits_deletions_and_retention(collector, archive):
    collector.start()
    study, _ = archive.store(*series(2)), archive.store(expired := image(PatientID="P2", StudyDate="20010101"))
    uid = uid_of(study)
    archive.run("study", "edit", uid, "StudyID=7")
    archive.run("study", "move", uid, "P2")
    archive.run("instance", "delete", study[0].SOPInstanceUID)
    archive.run("study", "delete", uid)
    archive.query_index("UPDATE instances SET received = '20010101000000.0+0000'")
    archive.run("retention", "add", "10y")
    archive.run("retention", "run", "--confirm", "delete 1 studies")
    collector.wait_for(DELETED, 2)
    assert [(one.event, one.action, one.objects) for one in collector.messages() if one.action in "UD"] == [
        (ACCESSED, "U", [uid, "P1"]),
        (ACCESSED, "U", [uid, "P1"]),
        (ACCESSED, "U", [uid, "P2"]),
        (ACCESSED, "D", [uid, "P2"]),
        (DELETED, "D", [uid, "P2"]),
        (DELETED, "D", [expired.StudyInstanceUID, "P2"]),
    ]


def test_a_request_without_its_right_is_an_alert(collector, archive):
    collector.start()
    archive.run("station", "add", "RIS", "127.0.0.1", "--rights", "edit")
    with calling(archive.port, STUDY_MANAGEMENT, title="RIS") as association:
        assert association.send_n_event_report(None, 8, STUDY_MANAGEMENT, "1.2.3")[0].Status == 0x0124
    (alert,) = collector.wait_for(ALERT)
    assert (alert.kind, alert.requestors) == ("Use of Restricted Function", ["RIS"])


def test_messages_outlive_a_kill_and_a_collector_that_is_down_or_refuses_us(collector, archive, tmp_path):
    SettingsFile(archive.data / "settings.json").add_partition("other", "OTHER")
    with archive.peer(CT, called="OTHER") as peer:
        assert peer.store(finished := image()).Status == 0
    archive.wait_for_log("audit messages wait for 127.0.0.1:.*nothing listens there")
    with archive.peer(CT) as peer:
        assert peer.store(cut_short := image()).Status == 0
        archive.kill()
    AuditLog(DataDirectory(archive.data)).record(Actor("ward", "ttyS0"), "login")
    collector.start(trusted=Identity.make(tmp_path, "another").certificate)
    archive.start().wait_for_log("audit messages wait for")
    assert "127.0.0.1" in next(one for one in archive.health() if one["id"] == "audit-messages")["detail"]
    collector.stop()
    collector.start().wait_for(ACTIVITY, 2)
    _, stored, login, held, _ = collector.messages()
    assert (stored.objects[0], stored.roles["Destination Role ID"]) == (finished.StudyInstanceUID, "OTHER")
    assert (login.kind, login.requestors) == ("Login", ["ward"])
    assert (held.objects[0], held.failure) == (cut_short.StudyInstanceUID, "the archive stopped; more may have come")


def test_refusals_are_told_but_a_flood_is_only_counted(collector, idle):
    collector.start()
    idle.start()
    for _ in range(MAX_FOR_ONE_HOST + 15):
        with idle.peer(CT, calling="STRANGER") as peer:
            assert peer.rejection
    with Peer(idle.port, source="127.0.0.2").associate([ECHO, CT], calling="CURIOUS") as peer:
        assert peer.echo() == 0
    with socket.create_connection(("127.0.0.1", idle.port), source_address=("127.0.0.3", 0)) as sock:
        sock.sendall(b"\x16\x03\x01\x00\x00\x00")
        sock.recv(1)
    idle.stop()
    *flood, right, handshake, rest = collector.wait_for(ALERT, MAX_FOR_ONE_HOST + 3)
    assert [(one.kind, one.requestors) for one in flood] == [("Node Authentication", ["STRANGER"])] * MAX_FOR_ONE_HOST
    assert (right.kind, right.requestors, right.priority) == ("Use of Restricted Function", ["CURIOUS"], b"84")
    assert (handshake.requestors, handshake.failure) == (["127.0.0.3"], "it speaks TLS on a plain port")
    assert rest.failure.startswith("15 more refusals")


def test_what_other_processes_tell(collector, idle):
    directory, ward, study = DataDirectory(idle.data), Actor("ward", "ttyS0"), Study("1.2", "P1", "Phantom^One")
    for what, outcome in (("login", "failed"), ("reboot", "denied"), ("verify", "done"), ("logout", "no key")):
        AuditLog(directory).record(ward, what, outcome)
    trail = AuditTrail(directory, SettingsFile(directory.settings))
    trail.edited(Actor("RIS", "10.1.2.3"), study)
    trail.deleted(ward, study, whole=False)
    trail.deleted(ward, study)
    trail.queried(node("VIEWER", "10.1.2.4"), Query(FIND, identifier := bytes(range(256)) * 1000, EXPLICIT))
    collector.start()
    idle.start()
    collector.wait_for(ACTIVITY)
    *told, query, _ = collector.messages()
    assert [(one.kind or one.event, one.action, one.requestors, bool(one.failure)) for one in told] == [
        ("Login", "E", ["ward"], True),
        ("Use of Restricted Function", "E", ["ward"], True),
        ("Logout", "E", ["ward"], False),
        ("DICOM Instances Accessed", "U", ["RIS"], False),
        ("DICOM Instances Accessed", "D", ["ward"], False),
        ("DICOM Study Deleted", "D", ["ward"], False),
    ]
    assert query.objects == [FIND]
    assert base64.b64decode(query.root.findtext(".//ParticipantObjectQuery")) == identifier[:16384]


def test_without_a_collector_nothing_is_kept(archive):
    archive.store(image())
    archive.stop()
    assert not (archive.data / "audit-queue").exists()

"""DICOM over TLS, in both directions, with DCMTK at the other end wherever it can be."""

import os
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack

import pytest

from appliance.wire.tls import is_for
from tests.support import dcmtk
from tests.support.certificates import RSA, Hospital, Identity
from tests.support.objects import data_set_bytes, image, save
from tests.support.peer import ECHO, GET, Peer
from tests.support.waiting import free_port, free_ports, wait_for


@pytest.fixture(scope="module")
def hospital(tmp_path_factory):
    return Hospital.make(tmp_path_factory.mktemp("hospital"))


@pytest.fixture(scope="module")
def started(shared, hospital):
    hospital.enrol(shared).set(tls_port=(port := free_port()))
    shared.wait_for_log(f"TLS is on 127.0.0.1:{port}")
    shared.tls_port = port
    return shared


@pytest.fixture
def secure(started, hospital):
    started.run("certificate", "remove", "all", "--confirm", "trust none")
    hospital.enrol(started).set(tls_client_certificates="optional", request_timeout_s=30)
    return started


def showing(identity, hospital):
    own = ["+tls", identity.key, identity.certificate] if identity else ["+tla"]
    return [*own, "+cf", hospital.authority.certificate]


def call(name, archive, options, *files, check=True):
    return dcmtk.run(name, *options, "-aec", "arm", "127.0.0.1", archive.tls_port, *files, check=check)


def refusal(archive, words):
    return wait_for(lambda: [one for one in archive.run("station", "refused")[:1] if words in one["reason"]])[0]


def listening_as(identity, hospital, archive, *options, host="127.0.0.1"):
    archive.try_run("station", "remove", "FAR")
    archive.run("station", "add", "FAR", host, port := free_port(), "--tls")
    return dcmtk.storescp(port, "-ll", "fatal", *(showing(identity, hospital) if identity else []), *options)


def test_dcmtk_stores_finds_and_moves_a_large_object(secure, hospital, tmp_path):
    instance, options = image(Rows=4096, Columns=4096, PixelData=os.urandom(32 << 20)), showing(hospital.peer, hospital)
    call("storescu", secure, options, sent := save(instance, tmp_path / "sent"))
    keys = ["-S", *dcmtk.keys(QueryRetrieveLevel="STUDY", StudyInstanceUID=instance.StudyInstanceUID)]
    assert instance.StudyInstanceUID in call("findscu", secure, [*options, "-v", *keys]).stdout.partition("Pending")[2]
    (folder := tmp_path / "moved").mkdir()
    with listening_as(hospital.peer, hospital, secure, "--require-peer-cert", "+B", "-od", folder):
        dcmtk.run("movescu", *keys, "-aec", "arm", "-aem", "FAR", "127.0.0.1", secure.port)
    assert [data_set_bytes(path) for path in folder.iterdir()] == [data_set_bytes(sent)]


def test_a_get_comes_back_whole_to_a_slow_reader(secure, hospital):
    (instance,) = secure.store(image(Rows=2048, Columns=2048, PixelData=os.urandom(8 << 20)))
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    sock.connect(("127.0.0.1", secure.tls_port))
    context = hospital.peer.context(ssl.PROTOCOL_TLS_CLIENT, hospital.authority.certificate)
    with Peer(sock=context.wrap_socket(sock, server_hostname="127.0.0.1")) as peer:
        assert peer.socket.version() == "TLSv1.3"
        peer.associate([GET, instance.SOPClassUID], roles={instance.SOPClassUID: (0, 1)})
        assert peer.get("STUDY", StudyInstanceUID=instance.StudyInstanceUID)[-1].Status == 0
    assert peer.received == [data_set_bytes(secure.file_of(instance))]


@pytest.mark.parametrize(
    ("setting", "admitted"), [("none", "signed stranger nobody"), ("optional", "signed nobody"), ("required", "signed")]
)
def test_client_certificates(secure, hospital, tmp_path, setting, admitted):
    secure.set(tls_client_certificates=setting)
    callers = {"signed": hospital.peer, "stranger": Identity.make(tmp_path, "stranger", kind=RSA), "nobody": None}
    reasons = {"stranger": "we do not trust its certificate", "nobody": "it showed no certificate"}
    for name, identity in callers.items():
        result = call("echoscu", secure, showing(identity, hospital), check=False)
        assert (result.returncode == 0) == (name in admitted), result.stdout
        assert name in admitted or refusal(secure, reasons[name])["cure"]


def test_trust_begins_and_ends_at_once_also_among_namesakes(secure, hospital, tmp_path):
    twins = [Identity.make(tmp_path, name, subject="localhost", kind=RSA) for name in ("one", "other")]

    def admitted():
        return [call("echoscu", secure, showing(one, hospital), check=False).returncode == 0 for one in twins]

    first, _ = secure.run("certificate", "trust", *(one.certificate for one in twins))
    assert admitted() == [True, True]
    secure.run("certificate", "remove", first["id"].lower())
    assert admitted() == [False, True]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-tls1 -cipher ALL:@SECLEVEL=0", "neither TLS 1.2 nor 1.3"),
        ("-tls1_2 -cipher ECDHE-RSA-AES128-SHA256:AES128-GCM-SHA256", "no cipher suite in common"),
        ("-tls1_1 -cipher ALL:@SECLEVEL=0", "neither TLS 1.2 nor 1.3"),
        ("-tls1_2 -verify_return_error", "it does not trust our certificate"),
        ("-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", None),
    ],
)
def test_versions_and_suites(secure, options, reason):
    command = ["openssl", "s_client", "-connect", f"127.0.0.1:{secure.tls_port}", *options.split()]
    result = subprocess.run(command, input=b"", capture_output=True)
    assert (result.returncode != 0) == bool(reason)
    assert not reason or refusal(secure, reason)


def test_a_caller_on_the_wrong_port_is_told_apart(secure, hospital):
    assert call("echoscu", secure, [], check=False).returncode
    assert "turn on its tls" in refusal(secure, "it speaks DICOM without TLS")["cure"].lower()
    secure.wait_for_log("TLS failed: it speaks DICOM without TLS; turn on")
    assert dcmtk.run("echoscu", *showing(None, hospital), "127.0.0.1", secure.port, check=False).returncode
    assert refusal(secure, "it speaks TLS on a plain port")


def test_a_station_with_tls_is_refused_on_a_plain_port(secure, hospital):
    secure.run("station", "add", "CT1", "127.0.0.1", "--tls")
    with secure.peer(ECHO, calling="CT1") as peer:
        assert peer.rejection
    assert refusal(secure, "it called a plain port")["ae_title"] == "CT1"
    call("echoscu", secure, [*showing(None, hospital), "-aet", "CT1"])


def test_silent_callers_hold_up_nobody_and_are_dropped(secure, hospital):
    with Peer(secure.tls_port) as silent, Peer(secure.tls_port) as halting:
        halting.send(b"\x16\x03")
        call("echoscu", secure, showing(None, hospital))
        wait_for(lambda: [one["tls"] for one in secure.run("association", "list")] == [True, True])
    assert refusal(secure, "closed the connection during the handshake")
    secure.set(request_timeout_s=1)
    with Peer(secure.tls_port) as silent:
        silent.stream.read()
    secure.wait_for_log("silent for 1 s during the handshake")


def test_more_stalled_handshakes_than_can_be_read_lock_no_station_out(secure, hospital):
    with ExitStack() as stack:
        for _ in range(120):
            stack.enter_context(Peer(secure.tls_port)).send(b"\x16\x03\x01")
        call("echoscu", secure, showing(hospital.peer, hospital))
    wait_for(lambda: not secure.run("association", "list"))


def test_a_station_has_to_show_a_trusted_certificate_for_its_host(secure, hospital, tmp_path):
    elsewhere = Identity.make(tmp_path, "elsewhere", "DNS:localhost", signer=hospital.authority, kind=RSA)
    with listening_as(elsewhere, hospital, secure):
        assert "is for localhost, not for 127.0.0.1" in secure.refuse("station", "echo", "FAR")
    with listening_as(elsewhere, hospital, secure, host="localhost"):
        assert secure.run("station", "echo", "FAR")["echo"] == "success"
    nameless = Identity.make(tmp_path, "nameless", kind=RSA)
    with listening_as(nameless, hospital, secure):
        assert "to `certificate trust`" in secure.refuse("station", "echo", "FAR")
        secure.run("certificate", "trust", nameless.certificate)
        assert secure.run("station", "echo", "FAR")["echo"] == "success"


def test_a_station_that_does_not_trust_us_or_has_no_tls(secure, hospital):
    secure.run("certificate", "make", "--confirm", "replace certificate")
    with listening_as(hospital.peer, hospital, secure, "--require-peer-cert"):
        assert "`certificate export`" in secure.refuse("station", "echo", "FAR")
    with listening_as(None, hospital, secure):
        secure.set(request_timeout_s=1)
        assert "TLS failed" in secure.refuse("station", "echo", "FAR")


def test_the_port_follows_its_setting_and_the_first_caller_gets_a_certificate(archive, tmp_path):
    first, second = free_ports(2)
    with socket.create_server(("127.0.0.1", first)):
        archive.set(tls_port=first)
        archive.wait_for_log("another program uses it; stop that, or choose another with set tls_port")
        assert [one["state"] for one in archive.health() if one["id"] == "dicom-service"] == ["warning"]
    archive.wait_for_log(f"TLS is on 127.0.0.1:{first}")
    archive.set(tls_port=second)
    archive.wait_for_log(f"TLS is on 127.0.0.1:{second}")
    assert f"127.0.0.1:{second} (TLS)" in archive.run("status")["listening"]
    shown = ssl.get_server_certificate(("127.0.0.1", second))
    archive.run("certificate", "export", file := tmp_path / "ours.pem")
    assert file.read_text() == shown
    dcmtk.run("echoscu", "+tla", "+cf", file, "-aec", "arm", "127.0.0.1", second)
    archive.set(tls_port=0)
    archive.wait_for_log("TLS is off")
    for port in (first, second):
        with pytest.raises(ConnectionRefusedError):
            Peer(port)


def test_two_archives_trust_each_other_by_their_exported_certificates(idle, tmp_path, secure):
    port = free_port()
    idle.start("--bind", "127.0.0.1", "--port", "0", "--tls-port", str(port)).set(tls_client_certificates="required")
    for one, other in ((idle, secure), (secure, idle)):
        one.run("certificate", "export", tmp_path / "exported")
        other.run("certificate", "trust", tmp_path / "exported")
    secure.run("station", "add", "arm", "127.0.0.1", port, "--tls")
    assert secure.run("station", "echo", "arm")["echo"] == "success"
    command = [sys.executable, "-m", "appliance", "--data", tmp_path / "third", "serve", "--bind", "127.0.0.1"]
    third = subprocess.run([*command, "--port", "0", "--tls-port", str(port)], capture_output=True, text=True)
    assert third.returncode and "choose another with --tls-port" in third.stderr


@pytest.mark.parametrize(
    ("host", "kind", "name", "fits"),
    [
        ("ct1.example.org", "DNS", "CT1.Example.org", True),
        ("ct1.example.org", "DNS", "*.example.org", True),
        ("a.ct1.example.org", "DNS", "*.example.org", False),
        ("ct1.example.org", "DNS", "ct*.example.org", False),
        ("ct1", "DNS", "*.", False),
        ("10.1.2.3", "DNS", "10.1.2.3", False),
        ("10.1.2.3", "DNS", "*.1.2.3", False),
        ("fd00::1", "IP Address", "FD00:0:0:0:0:0:0:1", True),
        ("10.1.2.3", "IP Address", "<invalid>", False),
    ],
)
def test_names_match_as_rfc_9525_says(host, kind, name, fits):
    assert is_for(host, kind, name) == fits

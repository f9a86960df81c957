"""A volume that stalls or lies."""

import ssl
import subprocess

import pytest

from tests.support.objects import CT, EXPLICIT, image, to_bytes
from tests.support.peer import ECHO, GET
from tests.support.relay import relay_to
from tests.support.volumes import FolderVolume, assert_comes_back, check_reaches, fetch, migrate, uid_of


@pytest.fixture
def wire(archive, bucket, s3_server):
    with relay_to(s3_server.endpoint) as relay:
        bucket.address[-1] = relay.endpoint
        bucket.add_to(archive)
        yield relay


def test_a_bucket_that_gives_back_other_bytes_never_counts_as_a_copy(archive, wire):
    wire.spoils = b"Phantom"
    study = archive.store(image())
    assert "does not give back what was written" in archive.refuse(
        "study", "migrate", uid_of(study), "--to", "nearline"
    )
    assert (len(archive.files()), archive.run("volume", "list")[0]["files"]) == (1, 0)
    wire.spoils = None
    migrate(archive, study)

    wire.spoils = b"Phantom"
    final, received = fetch(archive, study)
    assert (final.Status, received) == (0xA702, [])
    wire.spoils = None
    assert_comes_back(archive, study)
    check_reaches(archive, "damaged-images", "ok")


def test_pending_responses_come_while_a_bucket_is_slow(archive, wire):
    archive.set(pending_interval_s=1)
    migrate(archive, study := archive.store(image()))
    wire.stalls_at = b"DICM"
    with archive.peer(GET, (CT, [EXPLICIT]), roles={CT: (0, 1)}) as peer:
        peer.request(0x10, "STUDY", {"StudyInstanceUID": uid_of(study)})
        assert [peer.read_message().Status for _ in range(2)] == [0xFF00, 0xFF00]
        wire.goes_on.set()
        assert (peer.responses()[-1].Status, peer.received) == (0, [to_bytes(study[0])])


def test_a_bucket_that_hangs_holds_up_neither_a_cancel_nor_ingest_nor_a_shutdown(archive, wire):
    migrate(archive, study := archive.store(image()))
    archive.set(pending_interval_s=1, copy_quiet_s=0)
    wire.stalls_at = b"DICM"
    with archive.peer(GET, (CT, [EXPLICIT]), roles={CT: (0, 1)}) as peer:
        peer.request(0x10, "STUDY", {"StudyInstanceUID": uid_of(study)})
        assert peer.read_message().Status == 0xFF00
        archive.store(image())
        peer.send(peer.cancel_pdu())
        assert peer.responses()[-1].Status == 0xFE00
    archive.set(volume_timeout_s=1)
    final = fetch(archive, study)[0]
    assert (final.Status, "no answer for 1 s" in final.ErrorComment) == (0xA702, True)
    assert (archive.run("damage"), archive.drafts()) == ([], [])
    with archive.peer(ECHO) as peer:
        assert peer.echo() == 0
    archive.stop()


def test_a_second_volume_stands_in_for_a_bucket_that_hangs(archive, wire, tmp_path):
    archive.set(volume_copies=2, volume_timeout_s=2)
    FolderVolume(tmp_path / "second").add_to(archive)
    migrate(archive, study := archive.store(image(600)))
    archive.query_index("UPDATE volumes SET wait_s = 100 WHERE name = 'SECOND'")
    wire.stalls_at = b"DICM"
    assert_comes_back(archive, study)
    wire.goes_on.set()
    assert archive.run("verify")["problems"] == []


@pytest.mark.parametrize(
    "saved",
    [
        lambda pem: pem.encode(),
        lambda pem: f"Bag Attributes: Büro\n{pem}".replace("\n", "\r\n").encode("utf-8-sig"),
        lambda pem: pem.encode("utf-16"),
        ssl.PEM_cert_to_DER_cert,
    ],
    ids=["pem", "windows", "utf-16", "der"],
)
def test_a_bucket_behind_a_private_certificate_needs_that_certificate(archive, bucket, s3_server, tmp_path, saved):
    key, certificate, authority = (tmp_path / name for name in ("key.pem", "server.pem", "ca.crt"))
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=s3"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    authority.write_bytes(saved(certificate.read_text()))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with relay_to(s3_server.endpoint, tls) as relay:
        bucket.address[-1] = relay.endpoint
        assert "CERTIFICATE_VERIFY_FAILED" in archive.refuse("volume", "add", "A", *bucket.address)
        assert "holds no certificate" in archive.refuse("volume", "add", "A", *bucket.address, "--ca", key)
        bucket.add_to(archive, "--ca", authority)
        migrate(archive, study := archive.store(image()))
        assert_comes_back(archive, study)

import hashlib
import re
import socket
import ssl
import subprocess
import sys

import psutil
import pytest
import requests

from tests.support.objects import image
from tests.support.waiting import free_port, wait_for
from tests.support.web import Web


def is_open(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


def shown_certificate(web):
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(("127.0.0.1", web.port)))).hexdigest()


def plain(fingerprint):
    return fingerprint.replace(":", "").lower()


def health(archive):
    return next(one for one in archive.health() if one["id"] == "web")


def test_it_is_off_until_enabled_and_follows_the_setting_without_a_restart(archive):
    assert (archive.run("web", "show")["state"], health(archive)["detail"]) == ("off", "off")
    web = Web(archive)
    shown = archive.run("web", "show")
    assert (shown["state"], shown["addresses"]) == ("answering", [web.url])
    assert plain(shown["certificate_sha256"]) == shown_certificate(web)
    moved = Web(archive)
    assert (is_open(web.port), moved.stranger().get(moved.url).status_code) == (False, 401)
    process = moved.process
    archive.run("web", "disable")
    wait_for(lambda: not process.is_running())
    assert not is_open(moved.port)


def test_the_option_takes_the_place_of_the_setting_and_the_first_account_signs_in(idle):
    port = free_port()
    web = Web(idle.start("--bind", "127.0.0.1", "--port", "0", "--web-port", str(port)), port)
    assert "--web-port" in idle.refuse("web", "disable")
    name, password = re.match(r"Sign in as (\S+) with (\S+)", idle.run("web", "first-account")).groups()
    form = {"name": name, "password": password}
    assert web.stranger().post(f"https://localhost:{port}/sign-in", form, allow_redirects=False).status_code == 303
    assert password not in idle.run("web", "first-account") + str(idle.run("audit"))
    process = web.process
    idle.stop()
    assert not process.is_running()


def test_a_new_certificate_holds_for_the_next_connection(shared_web):
    archive, before = shared_web.archive, shown_certificate(shared_web)
    archive.run("certificate", "make", "127.0.0.1", "--confirm", "replace certificate")
    assert before != shown_certificate(shared_web) == plain(archive.run("web", "show")["certificate_sha256"])
    with pytest.raises(requests.exceptions.SSLError):
        shared_web.stranger().get(shared_web.url)
    archive.run("certificate", "export", shared_web.certificate)


def test_every_thread_gives_way_to_dicom(shared_web):
    shared_web.stranger().get(shared_web.url)
    ours = psutil.Process(shared_web.archive.process.pid).nice()
    assert all(psutil.Process(thread.id).nice() > ours for thread in shared_web.process.threads())


def test_images_are_stored_while_the_web_server_hangs_and_it_comes_back_if_killed(shared_web):
    archive, process = shared_web.archive, shared_web.process
    process.suspend()
    try:
        archive.store(image())
    finally:
        process.kill()
    assert shared_web.stranger().get(shared_web.url, timeout=60).status_code == 401
    assert "the web server has ended with status -9" in archive.log


def test_it_ends_with_a_serve_that_is_killed(web):
    web.archive.kill()
    wait_for(lambda: not is_open(web.port))


def test_a_port_in_use_stops_only_the_web_and_is_taken_once_it_is_free(archive):
    with socket.create_server(("127.0.0.1", 0)) as other:
        archive.run("web", "enable", "--port", port := other.getsockname()[1])
        archive.wait_for_log("another program uses it")
        assert "another program uses it" in archive.run("web", "show")["problem"]
        assert health(archive)["state"] == "warning"
        archive.store(image())
    Web(archive, port)
    assert health(archive)["state"] == "ok"


def test_serve_does_not_start_without_the_port_that_it_was_told_to_use(idle):
    with socket.create_server(("127.0.0.1", 0)) as other:
        options = ["--bind", "127.0.0.1", "--port", "0", "--web-port", str(other.getsockname()[1])]
        command = [sys.executable, "-m", "appliance", "--data", idle.data, "serve", *options]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode
    assert "choose another with --web-port" in ended.stderr


def test_it_never_takes_a_port_of_dicom(idle):
    assert "port 4006 is for DICOM" in idle.refuse("web", "enable", "--port", 4006)
    (idle.data / "settings.json").write_text('{"settings": {"1": {"name": "web_port", "value": 4006}}}')
    as_a_unit = subprocess.run([sys.executable, "-m", "appliance.web", idle.data], capture_output=True, timeout=60)
    assert as_a_unit.returncode
    assert b"port 4006 is for DICOM" in as_a_unit.stderr

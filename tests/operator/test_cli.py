import os
import socket
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import pytest

from tests.support.archive import Archive
from tests.support.objects import CT, image
from tests.support.waiting import free_port

ROOT = Path(__file__).parents[2]


def test_the_defaults_are_the_documented_ones(idle):
    fixed = {"ae_title": "arm", "min_free_mb": 500, "inactivity_timeout_s": 1200, "max_associations": 32}
    fixed |= {"max_query_responses": 200, "unknown_callers": "echo", "duplicates": "reject"}
    fixed |= {"retry_count": 10, "retry_interval_s": 60}
    assert fixed.items() <= idle.run("settings").items()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("set min_free 5", "did you mean min_free_mb"),
        ("set min_free_mb 5GB", "whole number"),
        ("set min_free_mb -5", "whole number"),
        ("set ae_title MUCH_TOO_LONG_A_TITLE", "1 to 16"),
        ("set duplicates keep", "one of reject, replace"),
        ("set disabled_transfer_syntaxes implicit", "cannot be turned off"),
        ("set transfer_syntax_order jpg", "jpeg-lossless"),
        ("set extra_query_keys SliceThicknes", "did you mean SliceThickness"),
        ("set extra_query_keys PixelData", "no value that a query can match"),
        ("station add CT 10.0.0.300", "not an IP address"),
        ("station add CT 10.0.0.1 70000", "1 to 65535"),
        ("station add CT 10.0.0.0/8 104", "one AE title and one host"),
        ("station add CT host --rights destroy", "one of echo, store"),
        ("station add CT host --charset klingon", "neither a DICOM character set"),
        ("station remove CT", "no station CT"),
        ("station echo CT", "has a port to call"),
        ("station adopt CT", "no caller CT was refused"),
        ("association abort 1", "`serve` is not running"),
        ("stations", "did you mean station"),
        ("station", "goes on with one of: add, adopt"),
        ("station add CT", "required: HOST; see `appliance station add --help`"),
        ("set syslog_server logs:5140000", "1 to 65535"),
        ("set mail_to Doe", "mail address"),
        ("set panel_port /etc/shadow", "a serial port such as ttyS1"),
        ("network set lan1 10.1.2.3", "must have the form 10.1.2.3/24"),
        ("network set lan1 dhcp", "needs the appliance image"),
        ("ping -- -f", "host name"),
        ("study list --date 01/02/2026", "such as 2026-12-21"),
        ("log --since yesterday", "10m"),
        ("alarm ack fan", "no alarm fan"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it_and_changes_nothing(idle, arguments, message):
    assert message in idle.refuse(*arguments.split())
    assert not (idle.data / "settings.json").exists()


def test_a_data_directory_of_a_later_format_is_refused(idle):
    idle.run("settings")
    (idle.data / "format").write_text("2\n")
    assert "data format 2, newer than" in idle.refuse("status")


def test_stations_are_added_replaced_and_removed(idle):
    idle.run("station", "add", "CT", "10.0.0.1", 104)
    idle.run("station", "add", "ct", "10.0.0.1", 105, "--rights", "store")
    idle.run("station", "add", "CT", "10.0.0.2")
    assert "already a destination at 10.0.0.1" in idle.refuse("station", "add", "CT", "10.0.0.3", 104)
    assert "10.0.0.1, 10.0.0.2" in idle.refuse("station", "remove", "CT")
    idle.run("station", "remove", "CT", "10.0.0.2")
    assert idle.run("station", "list") == [
        {"ae_title": "ct", "host": "10.0.0.1", "port": 105, "rights": ["store"], "options": []}
    ]


def test_one_command_adopts_a_refused_modality_also_after_a_restart(idle):
    with idle.start().peer(CT, calling="NEW CT") as peer:
        assert peer.rejection
    (refused,) = idle.run("station", "refused")
    assert (refused["ae_title"], refused["address"]) == ("NEW CT", "127.0.0.1")
    assert "not in the station table" in refused["reason"]
    idle.stop()
    idle.start().run("station", "adopt", "new ct")
    with idle.peer(CT, calling="NEW CT") as peer:
        assert peer.store(image()).Status == 0


def test_station_echo_says_in_plain_words_what_failed(idle, destination):
    def echo(port):
        idle.run("station", "add", "DEST", "127.0.0.1", port)
        return idle.refuse("station", "echo", "DEST")

    def answer_as_a_web_server(listener):
        with listener.accept()[0] as client:
            client.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            client.recv(4096)

    destination(idle)
    assert idle.run("station", "echo", "dest")["echo"] == "success"
    assert "nothing listens there" in echo(free_port())
    assert "its AE title is not DEST" in echo(destination(idle, require_called_aet=True, ae_title="ELSE").port)
    assert "does not know our AE title arm" in echo(destination(idle, require_calling_aet=["ELSE"]).port)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer_as_a_web_server, args=[listener]).start()
        assert "is this another protocol" in echo(listener.getsockname()[1])
        idle.set(request_timeout_s=1)
        assert "gives no DICOM answer in 1 s" in echo(listener.getsockname()[1])


def test_demo_stores_directly_if_callers_on_loopback_need_tls(archive):
    archive.run("station", "add", "*", "127.0.0.1", "--tls")
    assert archive.run("demo")["by"].startswith("directly")


def test_demo_sends_valid_studies_once(archive):
    archive.set(full_validation="on")
    for _ in range(2):
        assert archive.run("demo")["by"] == f"C-STORE to port {archive.port}"
    status = archive.run("status")
    assert (status["serving"], status["studies"], status["instances"]) == (True, 3, 20)


def test_simple_commands_do_not_import_pydicom(idle):
    code = "import sys; from appliance.operator.cli import main; main(sys.argv[1:]); sys.exit('pydicom' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, "--data", idle.data, "station", "list"]).returncode == 0


def test_root_leaves_files_that_the_directorys_owner_can_use(idle):
    idle.data.mkdir()
    os.chown(idle.data, 4321, 4321)
    idle.set(ae_title="X")
    idle.run("demo")
    assert {path.stat().st_uid for path in idle.data.rglob("*")} == {4321}


@pytest.mark.integration
def test_the_wheel_serves_outside_the_checkout(tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    monkeypatch.chdir(tmp_path / "site")  # `python -m` looks here first.
    archive = Archive(tmp_path / ("long-name" * 15))
    archive.data.mkdir(parents=True)
    archive.set(unknown_callers="all", full_validation="on")
    try:
        with archive.start().peer(CT) as peer:
            assert peer.store(image()).Status == 0xA907
        assert archive.run("status")["serving"]
    finally:
        archive.kill()

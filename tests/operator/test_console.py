"""The console as a process on a pseudo-terminal."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest

from appliance.access.accounts import Account, Accounts, Role
from appliance.access.passwords import PasswordHash
from appliance.settings.data_directory.directory import DataDirectory
from tests.support.objects import image
from tests.support.peer import ECHO
from tests.support.terminal import MORE, PASSWORD, Refused, Terminal

HASH = PasswordHash.of(PASSWORD)


@pytest.fixture
def connect(idle, tmp_path):
    """Starts a console, and gives the terminal at the other end of its line."""

    def start():
        far, near = os.openpty()
        command = ["setsid", "--ctty", sys.executable, "-m", "appliance", "--data", idle.data, "console"]
        process = stack.enter_context(subprocess.Popen(command, stdin=near, stdout=near, stderr=near, cwd=tmp_path))
        stack.callback(process.kill)
        os.close(near)
        terminal = Terminal(far, tmp_path / f"console-{process.pid}.log")
        stack.callback(terminal.close)
        return terminal

    with ExitStack() as stack:
        yield start


@pytest.fixture
def lobby(idle, connect):
    accounts = Accounts(DataDirectory.open(idle.data))
    accounts.add_first(HASH)
    accounts.put(Account("ward", Role.OPERATOR, HASH))
    accounts.finish_set_up()
    return connect()


@pytest.fixture
def terminal(lobby):
    lobby.log_in()
    return lobby


def as_vt100(terminal, utf8=True):
    terminal.become_vt100(utf8)
    terminal.converse(("login", "service"), ("Password", PASSWORD))
    terminal.see(r"appliance>\Z")
    return terminal


def audit(idle):
    return [(one["who"], one["what"], one["outcome"]) for one in idle.run("audit", "--lines", 99)]


def test_the_first_login_chooses_a_password_and_runs_the_set_up_once(idle, connect, destination):
    port = destination(idle).port
    terminal = connect()
    terminal.converse(("New password", "short"))
    terminal.expect("at least 10 characters\n")
    terminal.converse(("New password", PASSWORD), ("Again", PASSWORD), ("AE title", "MUCH_TOO_LONG_A_TITLE"))
    terminal.converse(("AE title", "PACS"), ("AE title", "WS"), ("address", "127.0.0.1"), ("port", str(port)))
    terminal.expect("WS answers the echo")
    terminal.converse(("AE title", "DOWN"), ("address", "127.0.0.1"), ("port", "1"))
    terminal.expect("the echo failed")
    terminal.converse(("AE title", ""))
    terminal.until_prompt()
    assert idle.run("settings")["ae_title"] == "PACS"
    assert ("service", f"station add WS 127.0.0.1 {port}", "done") in audit(idle)

    terminal.type("logout")
    terminal.log_in()
    shown = terminal.transcript.read_text()
    assert (shown.count("Set-up."), PASSWORD in shown) == (1, False)


def test_an_operator_looks_and_changes_nothing(idle, lobby):
    lobby.log_in("ward")
    assert lobby.run("status")["ae_title"] == "arm"
    for line in ("set ae_title X", "account add me service", "password reset service", "settings backup a", "wipe"):
        assert "needs the service role" in lobby.answer(line)
    assert ("ward", "set ae_title X", "denied") in audit(idle)
    assert "wipe" not in lobby.answer("help")

    lobby.type("password change")
    lobby.converse(("Present", PASSWORD), ("New password", "my own password"), ("Again", "my own password"))
    lobby.until_prompt()
    lobby.type("logout")
    lobby.log_in("ward", "my own password")


def test_a_command_is_for_the_partition_that_it_names(idle, terminal):
    terminal.answer("partition add CARDIO")
    terminal.answer("station add --partition cardio US1 10.0.0.1")
    assert [len(idle.run("station", "list", *words)) for words in ((), ("--partition", "CARDIO"))] == [0, 1]
    assert ("service", "station add US1 10.0.0.1 --partition cardio", "done") in audit(idle)


def test_an_account_is_added_and_its_removal_ends_its_login(terminal, connect):
    terminal.type("account add Night operator")
    terminal.converse(("New password", PASSWORD), ("Again", PASSWORD))
    terminal.until_prompt()
    other = connect()
    other.log_in("night")
    for typed, result in (("yes", "nothing was done"), ("remove night", "night is removed")):
        terminal.type("account remove night")
        terminal.converse(('Type "remove night"', typed))
        assert result in terminal.until_prompt()[-1]
    other.type("status")
    assert "Gate" not in other.expect("Logged out: the account has been removed")


def test_failures_bring_a_delay_that_neither_ctrl_c_nor_a_new_console_ends(idle, lobby, connect):
    (idle.data / "service/failures.json").write_text('{"service": [6, 1]}')
    lobby.converse(("login", "service"), ("Password", "wrong"))
    lobby.expect("Wrong name or password")
    for terminal in (lobby, lobby, connect()):
        terminal.converse(("login", "service"), ("Password", PASSWORD))
        assert 64 < int(re.search(r"takes (\d+) s", terminal.expect(r"takes \d+ s|appliance> "))[1]) <= 128
        terminal.press("\x03")
    assert audit(idle) == [("service", "login", "failed")]


def test_a_password_typed_as_a_name_is_not_recorded(idle, lobby):
    lobby.converse(("login", PASSWORD), ("Password", ""))
    lobby.expect("Wrong name or password")
    assert audit(idle) == [("(unknown name)", "login", "failed")]
    assert not [path for path in (idle.data / "service").iterdir() if "horse" in path.read_text()]


@pytest.mark.parametrize("where", ["dumb", "vt100", "question", "pager"])
def test_an_idle_console_logs_out(idle, lobby, where):
    as_vt100(lobby) if where == "vt100" else lobby.log_in()
    idle.set(console_idle_s=1)
    lobby.type("")
    lobby.type({"question": "account remove ward", "pager": "help"}.get(where, ""))
    lobby.expect(r"(?s)Logged out: no key for 1 s.*login: ")
    assert audit(idle)[-1] == ("service", "logout", "no key for 1 s")


def test_no_line_and_no_key_leads_out(idle, terminal, tmp_path):
    for line in ("sh", "!sh", "serve", "console", "--data /tmp status", "status --data /tmp", "ping $(sh)", "'"):
        assert terminal.answer(line).startswith("appliance: ")
    for command in ("settings backup", "support-bundle", "provisioning check", "file remove"):
        for name in ("../accounts.json.tgz", f"{tmp_path}/out.tgz"):
            with pytest.raises(Refused, match="plain name"):
                terminal.run(f"{command} {name}")
    terminal.press("\x1a\x1c\x1b!")
    terminal.run("settings backup site.json")
    assert [one["name"] for one in terminal.run("file list")] == ["site.json"]
    assert terminal.run("file remove site.json") and terminal.run("file list") == []


def test_a_vt100_has_no_key_that_leads_out(lobby):
    as_vt100(lobby).press("\x1a\x1c\x1b!\x18\x05")
    lobby.press("\x15conflicts\r")
    lobby.see(r"appliance> conflicts\nnone\nappliance>\Z")


def test_a_dumb_terminal_gets_completion_history_and_no_escape(idle, terminal):
    idle.run("station", "add", "CT ONE", "10.0.0.1")
    terminal.press("sta\ti\trem\t\t")
    assert terminal.answer("").endswith("options   none")
    assert idle.run("station", "list") == []
    terminal.press("set min\t7x\x7f\r")
    terminal.until_prompt()
    terminal.press("\x10\b8\r\n")
    terminal.until_prompt()
    assert idle.run("settings")["min_free_mb"] == 8
    terminal.press("log --level \t")
    terminal.expect("critical  error  info  warning\nappliance> log --level ")
    terminal.press("\x03")
    terminal.until_prompt()

    for line in ("help", "help station add", "settings --explain", "health", "status", "audit"):
        assert max(map(len, terminal.answer(line).splitlines())) < 80
    after_the_probe = terminal.transcript.read_bytes().partition(b"[6n")[2]
    assert re.findall(rb"[^ -~\r\n\b]", after_the_probe) == []


def test_long_output_waits_after_each_screen(lobby):
    as_vt100(lobby).type("settings --explain")
    assert lobby.see(re.escape(MORE)).startswith("SETTING")
    lobby.press("q")
    assert "mail_from" not in lobby.see(r"appliance>\Z")


def test_the_conformance_statement_is_shown_and_saved_only_as_markdown(idle, terminal):
    shown = terminal.answer("conformance")
    assert "1.2.840.10008.5.1.4.1.1.12.1 " in shown
    assert max(map(len, shown.splitlines())) < 80
    with pytest.raises(Refused, match=r"should end in \.md"):
        terminal.run("conformance save backup.tar.gz")
    terminal.run("conformance save unit.md")
    assert (idle.data / "service/files/unit.md").read_text().startswith("# DICOM conformance statement")


def test_a_vt100_gets_completion_and_history(idle, lobby):
    as_vt100(lobby).press("set ae\t")
    lobby.see(r"set ae_title\Z")
    lobby.press("ONE\r")
    lobby.see(r"ae_title  ONE\nappliance>\Z")
    lobby.press("\x1b[A\x1b[D\x1b[D\x1b[DN\r")
    lobby.see(r"ae_title  NONE\nappliance>\Z")


@pytest.mark.parametrize(("utf8", "name"), [(True, "Ûlrich"), (False, r"\xdblrich")])
def test_a_peers_text_cannot_drive_the_terminal(archive, lobby, utf8, name):
    # In UTF-8, that letter ends in the byte that an 8-bit terminal takes for CSI.
    archive.store(image(SpecificCharacterSet="ISO_IR 192", PatientName="Ûlrich\x07\x9b2J"))
    archive.peer(ECHO, calling="\x1b[2J\x1b]0;x\x07", called="ELSE").close()
    as_vt100(lobby, utf8).type("study list")
    lobby.see(r"1 instances\n.*\nappliance>\Z")
    lobby.type("station refused")
    assert rf"{name}\x07\x9b2J" in lobby.see(re.escape("?[2J?]0;x?"))


def test_ctrl_c_stops_long_work_and_keeps_the_login(terminal):
    terminal.type("ping 127.0.0.1 --count 1000")
    terminal.expect(r"of 1000 \(")
    terminal.press("\x03")
    assert terminal.until_prompt()[-1] == "appliance: interrupted"
    assert terminal.run("conflicts") == []


def test_it_works_on_a_full_disk_with_damaged_settings(idle, connect, tmp_path):
    idle.data.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "none", idle.data], check=True)
    try:
        idle.set(ae_title="PACS")
        Accounts(DataDirectory(idle.data)).add_first(HASH)
        (idle.data / "settings.json").write_text("{")
        subprocess.run(["cp", "/dev/zero", idle.data / "filler"], stderr=subprocess.DEVNULL)
        terminal = connect()
        terminal.log_in()
        shown = terminal.answer("status")
        assert "PACS is NOT SERVING" in shown
        assert "Gate     closed" in shown
        assert re.search(r"settings +warning", terminal.answer("health"))
        assert "No space left" in terminal.answer("set ae_title OTHER")
    finally:
        subprocess.run(["umount", "--lazy", idle.data], check=True)

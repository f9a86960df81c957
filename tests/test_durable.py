"""Root, at work in a data directory that the service user owns."""

import os
from unittest.mock import Mock

import pytest

from appliance import durable
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import commissioning, services

SERVICE_USER = 900


@pytest.fixture
def theirs(tmp_path):
    (folder := tmp_path / "data").mkdir()
    os.chown(folder, SERVICE_USER, SERVICE_USER)
    return folder


@pytest.fixture
def roots(tmp_path):
    """A folder of root's, which has to stay as it is."""
    (folder := tmp_path / "roots").mkdir()
    for name in ("file", "accounts.json"):
        (folder / name).write_text("root's")
    yield folder
    found = {path.name: (path.read_text(), path.stat().st_uid) for path in folder.iterdir()}
    assert found == dict.fromkeys(("file", "accounts.json"), ("root's", 0))


def lock(path):
    with durable.locked(path):
        pass


def append(path):
    durable.append_line(path, b"line")


@pytest.mark.parametrize(
    "act",
    [
        append,
        lock,
        durable.remove,
        lambda path: durable.write_file(path, b"new"),
        lambda path: durable.touch(path.with_name("new")),
        lambda path: durable.make_directory(path.with_name("new") / "deeper"),
    ],
)
def test_a_link_in_the_place_of_a_folder_is_not_followed(theirs, roots, act):
    (theirs / "service").symlink_to(roots)
    with pytest.raises(PermissionError, match="does not follow a link"):
        act(theirs / "service/file")


@pytest.mark.parametrize("act", [append, lock, durable.touch])
@pytest.mark.parametrize("target", ["file", "absent"])
def test_a_link_in_the_place_of_a_file_is_not_followed(theirs, roots, act, target):
    (theirs / "log").symlink_to(roots / target)
    with pytest.raises(PermissionError, match="does not follow a link"):
        act(theirs / "log")


def test_a_folder_that_becomes_a_link_under_a_draft_is_not_followed(theirs, roots):
    durable.make_directory(theirs / "keys")
    draft = durable.Draft(theirs)
    (theirs / "keys").rmdir()
    (theirs / "keys").symlink_to(roots)
    with pytest.raises(PermissionError):
        draft.publish(theirs / "keys/file")
    draft.close()


def test_a_link_to_the_users_own_folder_is_followed_and_what_is_made_is_the_users(theirs, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    os.chown(disk, SERVICE_USER, SERVICE_USER)
    (theirs / "online").symlink_to("../disk")
    durable.make_directory(theirs / "online/a")
    durable.write_file(theirs / "online/a/file", b"new")
    append(theirs / "online/a/log")
    assert [path.stat().st_uid for path in disk.rglob("*")] == [SERVICE_USER] * 3


def test_a_command_does_not_write_its_audit_entry_through_a_link(theirs, roots, idle):
    idle.set(ae_title="FIRST")
    (log := theirs / "service/audit.jsonl").unlink()
    log.symlink_to(roots / "file")
    assert idle.run("set", "ae_title", "SECOND")["ae_title"] == "SECOND"


def test_a_factory_reset_removes_nothing_through_a_link(theirs, roots, tmp_path, monkeypatch):
    directory = DataDirectory.open(theirs)
    directory.service.symlink_to(roots)
    directory.keys.symlink_to(roots)
    monkeypatch.setattr(commissioning, "run", Mock())  # This machine's systemd is not ours to call.
    monkeypatch.setattr(services, "reboot", Mock())
    with pytest.raises(PermissionError):
        commissioning.Commissioning(directory, tmp_path, Mock(), Mock()).reset("reset settings")

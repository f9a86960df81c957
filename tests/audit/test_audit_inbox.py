import errno
import itertools
import os

import pytest

from appliance import durable
from appliance.audit.actor import Actor
from appliance.audit.audit_inbox import AuditInbox
from appliance.audit.audit_log import ITSELF, AuditLog
from appliance.settings.data_directory.directory import DataDirectory


def test_what_serve_cannot_write_to_the_audit_log_gets_there_once_and_in_order(tmp_path, monkeypatch):
    directory, admin = DataDirectory.open(tmp_path / "data"), Actor("admin", "console")
    audit = AuditLog(directory)
    audit.record(admin, "first")
    with monkeypatch.context() as sandbox:
        sandbox.setattr(os, "access", lambda *_, **__: False)
        audit.record(ITSELF, "second")
    assert "second" not in (directory.service / "audit.jsonl").read_text()
    audit.record(admin, "third")
    told = [(one.who, one.what) for one in audit.entries()]
    assert told == [("admin", "first"), (ITSELF.name, "second"), ("admin", "third")]


@pytest.mark.parametrize("lines_that_fit", [0, 1, 2])
def test_a_log_that_fills_up_while_the_inbox_is_moved_gets_each_entry_once(tmp_path, monkeypatch, lines_that_fit):
    directory = DataDirectory.open(tmp_path / "data")
    for what in ("one", "one"):  # The same thing can happen twice in a second.
        AuditInbox(directory).add("2026-01-01T00:00:00+00:00", what, "done")
    append_line, calls = durable.append_line, itertools.count()

    def append_until_full(path, line):
        if next(calls) >= lines_that_fit:
            raise OSError(errno.ENOSPC, "No space left on device")
        append_line(path, line)

    with monkeypatch.context() as full:
        full.setattr(durable, "append_line", append_until_full)
        AuditLog(directory).record(Actor("admin", "console"), "lost")
    assert [one.what for one in AuditLog(directory).entries()] == ["one", "one"]

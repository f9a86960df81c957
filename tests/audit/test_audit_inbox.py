import os

from appliance.audit.actor import Actor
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

"""What a factory reset removes from the state partition. tests/vm has the whole of it on the appliance."""

from unittest.mock import Mock

import pytest

from appliance.errors import UnconfirmedError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.system import commissioning, services


def test_no_key_of_a_bucket_outlives_a_factory_reset(idle, s3_server, bucket, tmp_path, monkeypatch):
    def files_with_the_key():
        key = s3_server.secret_key.encode()
        return [path for path in idle.data.rglob("*") if path.is_file() and key in path.read_bytes()]

    idle.run("demo")
    bucket.add_to(idle)
    assert files_with_the_key()
    monkeypatch.setattr(commissioning, "run", Mock())  # This machine's systemd is not ours to call.
    monkeypatch.setattr(services, "reboot", Mock())
    commissioning.Commissioning(DataDirectory.open(idle.data), tmp_path, Mock(), Mock()).reset("reset settings")
    assert files_with_the_key() == []
    assert (idle.run("volume", "list"), idle.run("status")["studies"]) == ([], 3)


def test_a_factory_reset_does_not_clear_what_was_set_after_its_question(idle, tmp_path, monkeypatch):
    monkeypatch.setattr(commissioning, "run", Mock())
    monkeypatch.setattr(services, "reboot", Mock())
    reset = commissioning.Commissioning(DataDirectory.open(idle.data), tmp_path, Mock(), Mock()).reset
    with pytest.raises(UnconfirmedError) as question:
        reset("")
    idle.run("station", "add", "CT1", "10.0.0.1")
    with pytest.raises(UnconfirmedError, match="no longer what was shown"):
        reset(question.value.phrase)

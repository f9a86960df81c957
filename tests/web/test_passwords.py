import pytest
from werkzeug.exceptions import TooManyRequests

from appliance.access.accounts import Account, Accounts, Role
from appliance.access.passwords import PasswordHash
from appliance.audit.audit_log import AuditLog
from appliance.settings.data_directory.directory import DataDirectory
from appliance.web import passwords
from tests.support.web import PASSWORD


@pytest.fixture
def verify(tmp_path, monkeypatch):
    monkeypatch.setattr(passwords, "MAX_FAILURES_A_MINUTE", 3)
    monkeypatch.setattr(passwords, "_SAT_OUT_S", 0)
    directory = DataDirectory.open(tmp_path / "data")
    Accounts(directory).put(Account("service", Role.SERVICE, PasswordHash.of(PASSWORD)))
    return passwords.Passwords(directory, AuditLog(directory)).verify


def test_guessing_from_one_address_does_not_lock_the_owner_out_at_another(verify):
    assert not verify("service", "a guess", "192.0.2.1")
    assert verify("service", PASSWORD, "192.0.2.2").name == "service"


def test_guesses_from_many_addresses_share_one_limit(verify):
    for number in range(3):
        assert not verify("service", "a guess", f"192.0.2.{number}")
    with pytest.raises(TooManyRequests):
        verify("service", PASSWORD, "192.0.2.9")

import math

import pytest

from appliance.access.accounts import Account, Accounts, Role
from appliance.access.passwords import NOBODY, PasswordHash
from appliance.access.throttle import MAX_DELAY_S, Throttle
from appliance.audit import audit_log
from appliance.audit.actor import Actor
from appliance.audit.audit_log import BEGUN, AuditLog
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory


def test_only_the_password_matches_its_hash() -> None:
    password = PasswordHash.parse(str(PasswordHash.of("caf\u00e9 au lait")))
    assert password.matches("cafe\u0301 au lait")
    assert not password.matches("cafe au lait")


def test_equal_passwords_have_different_hashes() -> None:
    assert PasswordHash.of("ten letters").digest != PasswordHash.of("ten letters").digest


def test_a_short_password_is_refused() -> None:
    with pytest.raises(ApplianceError, match="at least 10"):
        PasswordHash.of("nine char")


@pytest.mark.parametrize("cost", ["ln=4", "ln=30"])
def test_a_hash_that_is_too_cheap_or_too_dear_is_refused(cost: str) -> None:
    with pytest.raises(ApplianceError):
        PasswordHash.parse(str(PasswordHash.of("ten letters")).replace("ln=15", cost))


@pytest.fixture
def directory(tmp_path):
    return DataDirectory(tmp_path)


def test_a_first_prompt_that_was_left_open_cannot_replace_the_password(directory):
    first = Accounts(directory).add_first(PasswordHash.of("ten letters"))
    with pytest.raises(ApplianceError, match="in the meantime"):
        Accounts(directory).add_first(NOBODY)
    assert Accounts(directory).named("service") == first


def test_the_last_service_account_stays(directory):
    accounts = Accounts(directory)
    accounts.add_first(NOBODY)
    with pytest.raises(ApplianceError, match="only account"):
        accounts.delete("service")
    accounts.put(Account("ward", Role.OPERATOR, NOBODY))
    with pytest.raises(ApplianceError, match="no account would have the service role"):
        accounts.delete("service")
    assert list(accounts.load().accounts) == ["service", "ward"]


def test_damaged_accounts_never_read_as_none_and_can_be_recovered(directory):
    accounts = Accounts(directory)
    accounts.add_first(NOBODY)
    accounts.path.write_text("")
    assert list(accounts.load().accounts) == ["service"]
    accounts.path.with_name("accounts.json.good").write_text("")
    with pytest.raises(ApplianceError, match="log in as `recover`"):
        accounts.load()
    accounts.recover(PasswordHash.of("ten letters"))
    assert accounts.named("service").password.matches("ten letters")


def test_the_delay_doubles_up_to_a_limit_and_outlives_the_process(directory):
    delays = []
    for _ in range(10):
        Throttle(directory).count_attempt("service")
        delays.append(Throttle(directory).wait_s("service"))
    assert [2 ** math.ceil(math.log2(delay)) for delay in delays[2:8]] == [8, 16, 32, 64, 128, 256]
    assert 256 < delays[-1] <= MAX_DELAY_S
    Throttle(directory).forgive("ward")
    assert Throttle(directory).wait_s("service")
    Throttle(directory).forgive("service")
    assert not Throttle(directory).wait_s("service")


def test_the_audit_log_shows_work_that_never_ended_and_outlives_a_torn_line(directory):
    log, actor = AuditLog(directory), Actor("service", "ttyS0")
    for what, outcome in (("set a 1", BEGUN), ("set a 1", "done"), ("disk repair", BEGUN)):
        log.record(actor, what, outcome)
    with (directory.service / "audit.jsonl").open("a") as file:
        file.write('{"when": "20')
    log.record(actor, "login\n" + '{"forged": 1}')
    found = [(entry.what, entry.outcome) for entry in log.entries()]
    assert found == [("set a 1", "done"), ("disk repair", BEGUN), ('login\n{"forged": 1}', "done")]


def test_the_audit_log_is_bounded_and_keeps_the_newest(directory, monkeypatch):
    monkeypatch.setattr(audit_log, "MAX_FILE_BYTES", 500)
    for number in range(60):
        AuditLog(directory).record(audit_log.ITSELF, str(number))
    kept = [int(entry.what) for entry in AuditLog(directory).entries()]
    assert 10 < len(kept) < 30
    assert kept == list(range(60 - len(kept), 60))

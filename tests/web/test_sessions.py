import pytest

from appliance.access.accounts import Account, Role
from appliance.access.passwords import NOBODY
from appliance.web.sessions import MAX_AGE_S, MAX_FOR_ONE_ACCOUNT, Sessions

IDLE_S = 900
WARD, SERVICE = Account("ward", Role.OPERATOR, NOBODY), Account("service", Role.SERVICE, NOBODY)


class Clock:
    now = 0


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def sessions(clock):
    return Sessions(lambda: IDLE_S, lambda: clock.now)


def test_use_keeps_a_session_alive_but_not_past_its_greatest_age(clock, sessions):
    key = sessions.begin(WARD)
    for clock.now in range(0, MAX_AGE_S, IDLE_S - 1):
        assert sessions.find(key)
    clock.now = MAX_AGE_S
    assert not sessions.find(key)


def test_one_too_many_ends_the_idlest_session_of_that_account_only(clock, sessions):
    other, keys = sessions.begin(SERVICE), []
    for clock.now in range(MAX_FOR_ONE_ACCOUNT):
        keys.append(sessions.begin(WARD))
    sessions.find(keys[0])
    sessions.begin(WARD)
    assert [key for key in (other, *keys) if not sessions.find(key)] == [keys[1]]

import pytest

from appliance.system.health import alarms, safeguards
from appliance.system.health.alarms import Board, Finding
from appliance.system.health.check import State
from appliance.system.health.smart import Disk

OK, WARNING, CRITICAL, UNKNOWN = State.OK, State.WARNING, State.CRITICAL, State.UNKNOWN


class Rounds:
    """A board that sees one finding every ten seconds."""

    def __init__(self):
        self.board, self.now_s = Board(), 0

    def see(self, *states, faulty=("FAN1",), unreadable=()):
        for state in states:
            self.now_s += 10
            finding = Finding("fan", state, "", "", faulty if state.is_fault else (), unreadable)
            self.board.take(finding, self.now_s, raise_after_s=15, clear_after_s=15)
        return [f"{event.change} {event.state}" for event in self.board.history]


def test_a_fault_must_last_to_be_raised_and_stay_away_to_be_cleared():
    rounds = Rounds()
    assert rounds.see(WARNING, WARNING, OK, WARNING, OK, UNKNOWN) == []
    assert rounds.see(WARNING, WARNING, WARNING, OK, OK, WARNING, OK, OK) == ["raised warning"]
    assert rounds.see(OK) == ["raised warning", "cleared ok"]


def test_an_acknowledgement_lasts_until_things_get_worse():
    rounds = Rounds()
    rounds.see(*[WARNING] * 3)
    for worse in (lambda: rounds.see(*[CRITICAL] * 3), lambda: rounds.see(*[CRITICAL] * 3, faulty=("FAN1", "FAN2"))):
        rounds.board.acknowledge(None, "ward")
        rounds.see(*[WARNING] * 3)
        assert rounds.board.active["fan"].acknowledged_by == "ward"
        worse()
        assert rounds.board.active["fan"].acknowledged_by is None
    assert "eased warning" in rounds.see()


@pytest.mark.parametrize(("state", "unreadable"), [(UNKNOWN, ()), (OK, ("FAN1",)), (OK, ("BMC",))])
def test_a_sensor_that_falls_silent_keeps_its_alarm_until_a_person_lets_it_go(state, unreadable):
    rounds = Rounds()
    rounds.see(*[CRITICAL] * 3)
    assert rounds.see(*[state] * 9, unreadable=unreadable) == ["raised critical"]
    rounds.board.acknowledge("fan", "ward")
    assert rounds.see(state, unreadable=unreadable)[-1] == "cleared ok"


def test_the_history_is_bounded(monkeypatch):
    monkeypatch.setattr(alarms, "MAX_HISTORY", 5)
    rounds = Rounds()
    rounds.see(*([WARNING] * 3 + [OK] * 3) * 10)
    assert [event.number for event in rounds.board.history] == [16, 17, 18, 19, 20]


def test_the_gate_is_held_while_no_sound_disk_would_get_the_image(tmp_path):
    def is_held(data_disks, **states):
        safeguards.guard_gate(
            tmp_path / "hold", [Disk(name, "S1", one, "") for name, one in states.items()], data_disks
        )
        return (tmp_path / "hold").exists()

    assert not is_held({"sdb"}, sda=CRITICAL, sdb=WARNING)
    assert not is_held({"sdb", "sdc"}, sdb=CRITICAL, sdc=OK)
    assert not is_held({"sdb", "vda"}, sdb=CRITICAL)
    assert is_held({"sdb"}, sdb=CRITICAL, sdc=OK)
    assert is_held({"sdb"}, sdb=UNKNOWN)
    assert not is_held({"sdc"}, sdb=CRITICAL, sdc=OK)
    assert is_held({"sdb", "sdc"}, sdb=CRITICAL, sdc=CRITICAL)
    assert is_held({"sdb", "sdc"}, sdb=CRITICAL, sdc=UNKNOWN)
    assert not is_held({"sdb", "sdd"}, sdb=CRITICAL, sdd=UNKNOWN)


@pytest.mark.parametrize(
    ("states", "limit_s", "shutdowns"),
    [([CRITICAL] * 4, 30, 1), ([CRITICAL] * 3 + [WARNING] + [CRITICAL] * 3, 30, 0), ([CRITICAL] * 9, 0, 0)],
)
def test_only_a_critical_temperature_that_persists_shuts_down(states, limit_s, shutdowns):
    causes = []
    overheating = safeguards.Overheating(causes.append)
    for at, state in enumerate(states):
        overheating.observe(state, "CPU: 99 C", 10 * at, limit_s)
    assert len(causes) == shutdowns

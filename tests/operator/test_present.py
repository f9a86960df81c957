import random

import pytest
from wcwidth import wcswidth

from appliance.operator.commands.status import status
from appliance.operator.present import Headlines, Text, render
from appliance.operator.table import commands


def test_control_characters_never_reach_the_terminal():
    assert render([{"name": "a\x1b[2J\nb\x9b\u202e"}]) == "NAME\na\\x1b[2J\\nb\\x9b\\u202e\n"


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
@pytest.mark.parametrize("seed", range(30))
def test_any_data_fits_the_screen_and_loses_no_letter(seed, encoding):
    chance = random.Random(seed)

    def text():
        words = (
            "".join(chance.choices("qz山é\x1b", k=chance.choice([1, 5, 9, 90]))) for _ in range(chance.randrange(9))
        )
        return " ".join(words)

    table = [{f"c{column}": text() for column in range(seed % 6 + 1)} for _ in range(3)]
    data = {"one": text(), "table": table, "text": Text([text(), text()]), "list": [text(), text()]}
    shown = render(data, 79, encoding)
    assert all(0 <= wcswidth(line) <= 79 for line in shown.splitlines())
    assert shown.count("q") == str(data).count("q")
    assert shown.encode(encoding)


def test_a_uid_stays_in_one_piece():
    uid = "1.2." + "3" * 60
    assert uid in render([{"name": "Doe^Jane with a long name", "date": "20261221", "uid": uid}], 79)


def test_a_headline_is_cut_and_not_wrapped():
    assert render(Headlines(["a b " * 9]), 10) == "a b a b...\n"


def test_status_fits_one_screen_at_its_worst(idle):
    long = "x " * 99
    alarm = {"id": "fan", "state": "critical", "detail": long, "acknowledged_by": "ward"}
    adapter = {"number": 0, "carrier": False, "sent": 10**12, "received": 10**12, "errors": 10**9}
    circuit = {"circuit": "0.0.100", "peer": "10.9.0.2", "open": True}
    worst = idle.run("status") | {
        "alarms": [alarm] * 25,
        "gate_reason": long,
        "links": [{"link": "lan1", "state": "up", "speed": "100full", "addresses": ["fd00::1/64"] * 20}] * 12,
        "atm": {"adapters": [adapter] * 2, "circuits": [circuit] * 30, "switched": long},
    }
    (command,) = [one for one in commands() if one.run is status]
    assert len(render(command.brief(worst), 79).splitlines()) <= 22

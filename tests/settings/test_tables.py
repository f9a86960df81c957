import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.access.accounts import Accounts
from appliance.access.passwords import PasswordHash
from appliance.access.tokens import Scope, Tokens
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.stations import Station
from appliance.system.health.alarms import BoardFile
from appliance.system.network.plan import Plan
from appliance.system.network.trial import PlanFile


@pytest.fixture
def directory(tmp_path):
    return DataDirectory.open(tmp_path)


@pytest.fixture
def file(directory):
    made = SettingsFile(directory.settings)
    made.set("ae_title", "PACS")
    made.add_station(Station("CT", "10.0.0.1"))
    return made


@pytest.mark.parametrize(
    "content", [{}, {"settings": {}, "stations": {}}, {"settings": {"1": {"name": "ae_title", "value": "PACS"}}}]
)
def test_a_file_that_has_lost_its_tables_is_damaged_and_never_replaces_the_copy(file, content):
    whole = file.load()
    file.path.write_text(json.dumps(content))
    file.refresh_copy()
    assert ("it has lost" in file.fault(), file.load()) == (True, whole)
    file.set("min_free_mb", 7)
    assert (file.fault(), file.load().stations) == (None, whole.stations)
    assert json.loads(file.path.with_name("settings.json.damaged").read_text()) == content


def test_the_other_files_of_tables_are_guarded_in_the_same_way(directory):
    (accounts := Accounts(directory)).add_first(PasswordHash.of("a long password"))
    (tokens := Tokens(directory)).add("viewer", "default", [Scope.READ])
    (alarms := BoardFile(directory)).save(alarms.load())
    (plan := PlanFile(directory.path / "network.json")).save(Plan())
    for one in (accounts, tokens, alarms, plan):
        whole = one.tables()
        one.path.write_text("{}")
        assert (one.fault(), one.tables()) == ("it has lost all its records", whole)


def test_a_configuration_that_was_meant_to_be_empty_is_sound(file, directory):
    file.restore({})
    assert (file.fault(), file.load().stations) == (None, ())
    (tokens := Tokens(directory)).add("viewer", "default", [Scope.READ])
    tokens.revoke("viewer")
    assert (tokens.fault(), tokens.load()) == (None, {})
    for path in directory.path.glob("settings.json*"):
        path.write_text("{}")  # As `settings repair` leaves them.
    assert file.fault() is None


def test_a_reader_beside_a_writer_that_adds_tables_sees_no_damage(file):
    def write():
        for number in range(60):
            with file.edit() as db:
                db.table(f"later{number}").insert({})

    with ThreadPoolExecutor(1) as pool:
        writing, seen = pool.submit(write), set()
        while not writing.done():
            seen.add(file.fault())
        writing.result()
    assert seen <= {None}

import pytest

from appliance.errors import UnconfirmedError
from appliance.jobs.migrator import records
from appliance.operator import dispatch
from tests.support.objects import image, to_bytes
from tests.support.settings import attended
from tests.support.waiting import free_port, wait_for


def test_adding_over_a_station_says_what_has_changed(idle):
    first = idle.run("station", "add", "CT", "10.0.0.1", "--rights", "echo", "--tls", "--restrict", "PatientID=1")
    assert first.keys() == idle.run("station", "list")[0].keys()
    again = idle.run("station", "add", "CT", "10.0.0.1", "--rights", "echo,store")
    assert (again["replaced"], [one["what"] for one in again["changes"]]) == (True, ["rights", "tls", "restrict"])
    assert "rights widened by store; TLS dropped; restriction dropped" in again["note"]
    assert idle.run("station", "add", "CT", "10.0.0.1", "--rights", "echo,store")["changes"] == []
    assert "also a station at 10.0.0.1" in idle.run("station", "add", "ct", "10.0.0.2")["note"]


def test_the_question_before_a_replacement_holds_only_for_the_entry_that_was_shown(idle):
    add = ("station", "add", "CT", "10.0.0.1", "--ask")
    idle.run(*add, "--tls")
    with pytest.raises(UnconfirmedError) as asked:
        dispatch.execute(attended(idle), add)
    assert asked.value.shown == [{"what": "tls", "before": "on", "after": "off"}]
    idle.run("station", "edit", "CT", "--rights", "echo")
    assert "no longer what was shown" in idle.refuse(*add, "--confirm", asked.value.phrase)
    idle.run("station", "edit", "CT", "--rights", "default")
    assert idle.run(*add, "--confirm", asked.value.phrase)["options"] == []
    assert "also a station at 10.0.0.1" in idle.refuse("station", "add", "CT", "10.0.0.2", "--ask")


def test_an_edit_changes_only_what_is_named(idle):
    options = ["--rights", "echo", "--tls", "--commit", "--charset", "cp1251", "--max-pdu", 8192, "--notify", "changes"]
    idle.run("station", "add", "CT", "10.0.0.1", 104, *options, "--restrict", "PatientID=1")
    station = idle.run("station", "show", "CT")
    for words, changed in [
        ("--host 10.0.0.2", {"host": "10.0.0.2"}),
        ("--port 105 --span", {"port": 105, "span": True}),
        ("--no-tls --charset none --max-pdu none", {"tls": False, "charset": None, "max_pdu_bytes": None}),
        ("--restrict Modality=ct", {"restrict": {"PatientID": "1", "ModalitiesInStudy": "CT"}}),
        ("--no-restrict --rights none", {"restrict": {}, "rights": []}),
        ("--no-commit --no-span --notify none", {"commit": False, "span": False, "notify": []}),
        ("--port none", {"port": None}),
        ("--port none", {}),
    ]:
        assert {one["what"] for one in idle.run("station", "edit", "ct", *words.split())["changes"]} == changed.keys()
        assert idle.run("station", "show", "CT") == (station := station | changed)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("MR --port 1", "no station MR"),
        ("CT --port 1", "10.0.0.1, 10.0.0.2"),
        ("CT 10.0.0.1", "name what is to change"),
        ("CT 10.0.0.1 --tls --no-tls", "either --tls or --no-tls"),
        ("CT 10.0.0.1 --port none", "needs a port"),
        ("CT 10.0.0.1 --host 10.0.0.2", "two stations"),
        ("CT 10.0.0.2 --port 104", "a port at several hosts"),
    ],
)
def test_a_wrong_edit_is_named_and_changes_nothing(idle, words, cause):
    idle.run("station", "add", "CT", "10.0.0.1", 104, "--commit")
    idle.run("station", "add", "CT", "10.0.0.2")
    before = idle.run("station", "list")
    assert cause in idle.refuse("station", "edit", *words.split())
    assert idle.run("station", "list") == before


@pytest.fixture
def routed(idle):
    for title in "AB":
        idle.run("station", "add", title, "10.0.0.1", 104)
    for words in ("route add A", "route add A B --when Modality=CT", "prefetch add A"):
        idle.run(*words.split())
    return idle


def stations_of(archive, kind, *options):
    return {rule["id"]: rule["stations"] for rule in archive.run(kind, "list", *options)}


@pytest.mark.parametrize("words", ["station remove A", "station add A 10.0.0.1"])
def test_rules_are_suspended_while_their_station_has_no_port(routed, words):
    before = routed.run("route", "list"), routed.run("prefetch", "list")
    note = routed.run(*words.split())["note"]
    assert all(f"{name} is suspended for A" in note for name in ("route 1", "route 2", "prefetch rule 1"))
    assert (stations_of(routed, "route"), stations_of(routed, "prefetch")) == ({2: ["B"]}, {1: []})
    assert stations_of(routed, "route", "--suspended") == {1: ["A"], 2: ["A", "B"]}
    assert routed.context().settings.faults() == []
    assert "route 1 sends to A again" in routed.run("station", "add", "A", "10.0.0.9", 104)["note"]
    assert (routed.run("route", "list"), routed.run("prefetch", "list")) == before


def test_a_script_can_remove_a_station_before_its_routes(routed):
    for words in ("station remove A", "station remove B", "route remove 1", "station add A 10.0.0.1 104"):
        routed.run(*words.split())
    assert stations_of(routed, "route") == {2: ["A"]}


def test_a_person_is_asked_before_rules_lose_their_station(routed):
    with pytest.raises(UnconfirmedError, match="route 1, route 2, prefetch rule 1"):
        dispatch.execute(attended(routed), ["station", "remove", "A"])
    assert "route 2" in routed.refuse("station", "edit", "B", "--port", "none")
    assert [station["port"] for station in routed.run("station", "list")] == [104, 104]


def test_jobs_wait_on_the_retry_list_until_their_station_is_back(archive, destination):
    archive.set(retry_interval_s=3600)
    archive.run("station", "add", "DEST", "127.0.0.1", free_port())
    given_up, waiting = archive.store(image(), image())
    for instance in (given_up, waiting):
        archive.run("study", "send", instance.StudyInstanceUID, "DEST")
    archive.query_index("UPDATE jobs SET state = 'failed' WHERE id = 1")
    assert "2 jobs for DEST will stay on the retry list" in archive.run("station", "remove", "DEST")["note"]
    assert [job["state"] for job in archive.run("job", "list")] == ["failed", "failed"]
    peer = destination(archive)
    wait_for(lambda: [job["state"] for job in archive.run("job", "list")] == ["done", "failed"])
    assert peer.received == [to_bytes(waiting)]


@pytest.mark.parametrize("title", ["OLD", "NEW"])
def test_a_migration_waits_for_its_source_and_for_its_destination(idle, title):
    for one in ("OLD", "NEW"):
        idle.run("station", "add", one, "127.0.0.1", 104)
    with idle.context().volume() as volume, volume.partition().changing() as db:
        records.add(db, records.Plan("OLD", "NEW", None, None, 1, ""))
    assert "migration 1" in idle.run("station", "remove", title)["note"]
    assert idle.run("job", "list")[0]["state"] == "failed"
    idle.run("station", "add", title, "127.0.0.1", 104)
    assert idle.run("job", "list")[0]["state"] == "pending"

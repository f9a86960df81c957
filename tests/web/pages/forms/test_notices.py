"""A notice or a colour claims only what is so."""

import re

import pytest

from tests.support.jobs import fill_queue
from tests.support.objects import image
from tests.support.volumes import FolderVolume, check_reaches, has_copies
from tests.support.waiting import free_port, wait_for
from tests.web.pages.clerk import Clerk


@pytest.fixture(scope="module")
def near(shared, tmp_path_factory):
    shared.set(copy_quiet_s=0)
    return FolderVolume(tmp_path_factory.mktemp("volumes") / "near").add_to(shared)


def claims(page):
    """Whether the page has a green notice."""
    return 'class="notice done"' in page.source


def badges(page):
    return {text: tone for tone, text in re.findall(r'class="badge (\w+)">([^<]*)', page.source)}


def twice(clerk, action, /, **values):
    return [claims(clerk.post(f"/do/{action}", sure="yes", **values)) for _ in range(2)]


def test_a_damaged_study_is_not_green(clerk, shared, near):
    (stored,) = shared.store(image(PatientID="DAMAGED"))
    has_copies(shared, NEAR=1)
    assert badges(clerk.study(stored)) == {"online": "good"}
    near.take_away()  # Or it would be repaired.
    path = shared.file_of(stored)
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    shared.try_run("verify")
    for page in (clerk.study(stored), clerk.open("/studies", patient_id="DAMAGED")):
        assert "good" not in badges(page).values()
        assert "damaged" in page.text
    assert stored.StudyInstanceUID in clerk.open("/volumes").offers()
    near.bring_back()
    wait_for(lambda: badges(clerk.open("/volumes")).get("present"))


def test_what_is_done_to_a_study_twice_is_claimed_once(clerk, shared, near):
    uid = shared.store(image(PatientID="TWICE"))[0].StudyInstanceUID
    steps = [("pin", {}), ("unpin", {}), ("release", {"to": "nearline"}), ("recall", {"to": "online"})]
    for action, values in [*steps, ("edit", {"AccessionNumber": "A1"}), ("delete", {})]:
        assert twice(clerk, f"study-{action}", uid=uid, **values) == [True, False], action
    assert twice(clerk, "correction-undo", number=shared.run("bin", "list")[0]["id"]) == [True, False]


def test_what_is_done_to_a_volume_twice_is_claimed_once(clerk, near):
    assert twice(clerk, "volume-retire", name="NEAR") == [True, False]
    assert not claims(clerk.post("/do/volume-sync", name="NEAR"))
    assert "Sync" not in clerk.open("/volumes").offers()
    assert twice(clerk, "volume-resume", name="NEAR", undo="yes") == [True, False]
    assert twice(clerk, "volume-free")[1] is False


def test_what_is_set_added_or_removed_twice_is_claimed_once(clerk, shared):
    assert twice(clerk, "set", key="bin_days", value="9") == [True, False]
    assert twice(clerk, "station-add", ae_title="TWICE", host="127.0.0.1", port=free_port()) == [True, False]
    assert twice(clerk, "route-add", stations="TWICE", when="Modality=XA") == [True, False]
    assert twice(clerk, "route-remove", number=shared.run("route", "list")[0]["id"]) == [True, False]
    assert twice(clerk, "station-remove", ae_title="TWICE") == [True, False]
    assert twice(clerk, "worklist-add", PatientName="Phantom^W", PatientID="W", Modality="CT") == [True, False]
    assert twice(clerk, "worklist-remove", number=shared.run("worklist", "list")[0]["id"]) == [True, False]


def test_jobs_and_alarms_are_claimed_only_when_they_change(clerk, shared):
    assert "Nothing was retried" in clerk.post("/do/job-retry", every="yes").text
    fill_queue(shared, "send", "NOBODY", 1)
    shared.query_index("UPDATE jobs SET state = 'failed' WHERE station = 'NOBODY'")
    check_reaches(shared, "failed-jobs", "warning")
    overview = clerk.open("/")
    assert clerk.post("/do/alarm-ack", name="failed-jobs", shown="@000000").status == 409
    assert [claims(overview.press("Acknowledge", "failed-jobs")) for _ in range(2)] == [True, False]
    number = shared.run("job", "list", "--state", "failed")[0]["id"]
    assert twice(clerk, "job-drop", number=number) == [True, False]
    assert not claims(clerk.post("/do/job-retry", number=number))


def test_removing_a_sources_entry_says_that_it_comes_back(clerk, shared):
    number = shared.run("worklist", "add", "PatientName=Phantom^R", "PatientID=POLLED", "Modality=CT")["id"]
    shared.run("station", "add", "RIS", "127.0.0.1", free_port(), "--worklist-source")
    shared.query_index(f"UPDATE worklist SET source = 'RIS' WHERE id = {number}")
    page = clerk.open("/worklist", grep="POLLED")
    assert "Edit" not in page.offers()
    after = page.follow("Remove").press("Remove the entry")
    assert re.search(r'class="notice done"[^>]*>[^<]*RIS', after.source), after.text
    shared.run("station", "remove", "RIS")


def test_a_move_shows_what_was_measured_at_the_study(clerk, shared):
    stored = shared.store(image(PatientID="HEAVY", PatientWeight="123"), image(PatientID="LIGHT"))
    page = clerk.study(stored[0]).follow("Move").press("Continue", target="LIGHT").press("Move to another patient")
    assert "PatientWeight was 123 at the study, and is cleared" in page.text


def test_an_open_gate_is_not_green_while_nothing_serves(web, archive):
    clerk = Clerk(web)
    assert '<b class="good">Open' in clerk.open("/live").source
    socket = archive.context().directory.serve_socket
    socket.rename(away := socket.with_suffix(".away"))
    page = clerk.open("/live")
    away.rename(socket)
    assert "Gate Not serving" in page.text
    assert 'class="good"' not in page.source

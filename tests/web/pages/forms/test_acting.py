import pytest

from appliance.operator.table import Access
from appliance.web.pages.asking import READABLE, command_named, key_of
from appliance.web.pages.forms.actions import ACTIONS
from tests.support.objects import image
from tests.support.peer import ECHO, Peer
from tests.support.volumes import FolderVolume, check_reaches
from tests.support.waiting import wait_for
from tests.support.workflow import query_worklist
from tests.web.pages.clerk import Clerk
from tests.web.pages.department import MARKUP, refuse_caller


def test_forms_name_only_arguments_of_their_commands():
    for name, action in ACTIONS.items():
        supplied = {"patient", "study"}  # For the facts at the form's head.
        assert {*action.fixed, *action.labels} - supplied <= {key_of(one) for one in action.command.arguments}, name


def test_what_a_page_reads_changes_nothing():
    assert {command_named(name).access for name in READABLE} == {Access.READ}


def test_every_link_leads_to_a_page_on_which_foreign_text_is_text(clerk, filled):
    waiting, seen, marked = ["/", f"/study?uid={filled.marked.StudyInstanceUID}"], set(), set()
    with clerk.archive.peer(ECHO):
        while waiting:
            address = waiting.pop(0)
            # One of each kind, and one more for what holds the markup.
            kind = (address.partition("?")[0], filled.marked.StudyInstanceUID in address, "onerror" in address)
            if kind in seen or address.startswith(("#", "/dicom-web")):
                continue
            seen.add(kind)
            page = clerk.open(address)
            assert page.status == 200 or "has been deleted" in page.text, address
            for tag, attributes in page.tags:
                assert tag != "style", address
                assert not [key for key in attributes if key == "style" or key.startswith("on")], address
                assert attributes.get("src", "" if tag == "script" else "/").startswith("/"), address
            marked |= {kind[0]} if MARKUP in page.text else set()
            waiting += [href for _, href in page.links]
    assert {"/studies", "/study", "/attributes", "/do/study-delete", "/do/patient-merge"} <= marked
    assert len({path for path, *_ in seen}) > 35


def test_the_operator_is_offered_and_allowed_only_what_the_console_allows(operator, shared, filled):
    offers, uid = operator.study(filled.main[0]).offers(), filled.main[0].StudyInstanceUID
    assert {"Send", "Export", "Download", "Pin"} <= offers
    assert not {"Edit study", "Delete", "Merge", "Move to near-line"} & offers
    assert operator.open("/do/study-delete", uid=uid).status == 403
    assert operator.post("/do/study-delete", uid=uid, sure="yes").status == 403
    entry = shared.run("audit")[-1]
    assert [entry[key] for key in ("who", "where", "outcome")] == ["night", "127.0.0.1", "denied"]
    assert operator.post("/do/study-release", uid=uid, to="nearline", sure="yes").status == 403
    assert shared.run("study", "show", uid)["availability"] == "ONLINE"


def test_a_command_without_a_form_cannot_be_run(clerk):
    assert [clerk.post(f"/do/{name}").status for name in ("reindex", "token-add")] == [404, 404]


@pytest.mark.parametrize("back", ["https://example.org/", "//example.org", "/\\example.org", "/\t/example.org"])
def test_a_form_leads_back_only_to_our_pages(clerk, back):
    assert dict(clerk.open("/do/route-add", back=back).links)["Back"] == "/routes"


def test_a_setting_is_changed_and_audited_and_a_bad_value_is_kept_for_mending(clerk, shared):
    form = clerk.open("/settings").follow("Change", "max_query_responses")
    assert form.forms[-1].values["value"] == ["200"]
    for bad in ("lots", "--partition=arm"):
        wrong = form.press("Change the setting", value=bad)
        assert (wrong.status, wrong.forms[-1].values["value"]) == (422, [bad])
        assert "whole number" in wrong.text
    assert "max_query_responses is now 300" in wrong.press("Change the setting", value="300").text
    assert shared.run("settings")["max_query_responses"] == 300
    assert "service 127.0.0.1 set max_query_responses 300 done" in clerk.open("/audit", grep="max_query").text


def test_a_station_keeps_its_options_through_a_change(clerk, shared):
    options = {"rights": ["echo", "edit"], "implicit_only": "on", "notify": "availability", "max_pdu_bytes": "16384"}
    options |= {"restrict": "InstitutionName=North*\r\nModality=CT", "charset": "ISO_IR 144"}
    form = clerk.open("/stations").follow("Add a station")
    page = form.press("Add a station", ae_title="CT 7", host="127.0.0.7", port="4006", **options)
    before = shared.run("station", "show", "CT 7")
    assert (before["rights"], before["implicit_only"], len(before["restrict"])) == (["echo", "edit"], True, 2)
    page = page.follow("Change", "CT+7").press("Change the station", port="104")
    assert shared.run("station", "show", "CT 7") == before | {"port": 104}
    page.follow("Remove", "CT+7").press("Remove the station")
    assert "there is no station" in shared.refuse("station", "show", "CT 7")


def test_an_echo_says_how_it_went(clerk, shared, filled, destination):
    destination(shared)
    page = clerk.open("/stations")
    assert "answered in" in page.press("Echo", "DEST").text
    assert "nothing listens there" in page.press("Echo", "VIEWER").text


def test_a_refused_caller_is_adopted(clerk, shared):
    refuse_caller(shared, "NEW MR", source="127.0.0.5")
    assert "rejected" in clerk.open("/stations").follow("Last call", "NEW+MR").text
    page = clerk.open("/stations").follow("Adopt", "NEW+MR").press("Adopt the caller")
    assert "NEW MR is a station now" in page.text
    with Peer(shared.port, source="127.0.0.5").associate([ECHO], calling="NEW MR") as peer:
        assert not peer.rejection


def test_a_route_is_added_tried_and_removed(clerk, shared, filled):
    before = shared.run("route", "list")
    form = clerk.open("/routes").follow("Add a route")
    assert "STATION is missing" in form.press("Add a route").text
    page = form.press("Add a route", stations="VIEWER", when="Modality=SR\r\nPatientID=QA-*")
    assert "1 of 6 instances" in clerk.open("/routes", uid=filled.main[0].StudyInstanceUID).text
    page.follow("Remove").press("Remove the route")
    assert shared.run("route", "list") == before


def test_a_failed_job_raises_an_alarm_and_is_retried_and_cancelled(operator, shared, filled, destination):
    check_reaches(shared, "failed-jobs", "warning")  # `serve` counts them only now and then.
    assert "1 failed" in operator.open("/health").text
    assert "seen by night" in operator.open("/").press("Acknowledge", "failed-jobs").text
    page = operator.open("/queue").follow("Retry list")
    assert "nothing listens there" in page.text
    assert "1 job to be tried now" in page.press("Retry").text
    wait_for(lambda: shared.run("job", "list", "--state", "failed"))
    assert "No job has failed" in page.follow("Cancel").press("Cancel the job").text


def test_a_worklist_entry_reaches_the_modalities_until_it_is_removed(operator, shared):
    form = operator.open("/worklist").follow("Add an entry")
    form.press("Add a worklist entry", PatientName="Phantom^Late", PatientID="W1", Modality="MR")
    assert len(query_worklist(shared, PatientID="W1")) == 1
    operator.open("/worklist", grep="W1").follow("Remove").press("Remove the entry")
    assert query_worklist(shared, PatientID="W1") == []


def test_an_association_is_aborted_from_the_overview(clerk, shared):
    with shared.peer(ECHO, calling="STUCK") as peer:
        question = clerk.open("/live").follow("Abort")
        assert "STUCK" in question.text
        assert question.press("Abort the association").url == f"{clerk.url}/"
        assert peer.read_pdu()[0] == 7  # A-ABORT.


def test_a_study_on_the_shelf_is_asked_for_until_the_request_is_withdrawn(web, archive, tmp_path):
    clerk, shelf = Clerk(web), FolderVolume(tmp_path / "shelf").add_to(archive, "--offline")
    archive.set(free_shelved="yes")
    (stored,) = archive.store(image())
    archive.run("study", "migrate", stored.StudyInstanceUID, "--to", "nearline")
    page = clerk.open("/volumes").press("Sync").follow("Retire").press("Retire the volume").press("Use again")
    assert "SHELF is in use again" in page.text
    shelf.take_away()
    wait_for(lambda: "on the shelf" in clerk.open("/volumes").text)
    assert "attach volume SHELF" in clerk.study(stored).press("Bring online").text
    page = wait_for(lambda: stored.StudyInstanceUID in (its := clerk.open("/volumes")).text and its)
    assert "Nothing waits" in page.follow("Withdraw").press("Cancel the job").text

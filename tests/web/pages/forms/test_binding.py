"""An answer reaches only what its question showed."""

import pytest

from tests.support.corrections import fetched
from tests.support.jobs import restart
from tests.support.objects import image, series
from tests.support.peer import ECHO
from tests.support.waiting import free_port, wait_for
from tests.web.pages.clerk import Clerk

CHANGED = "Nothing was done"


def binned(archive, patient_id):
    (stored,) = archive.store(image(PatientID=patient_id))
    return archive.run("study", "delete", stored.StudyInstanceUID)["id"]


def in_bin(archive):
    return [one["patient_id"] for one in archive.run("bin", "list")]


def test_the_bin_is_not_emptied_of_an_entry_that_was_not_shown(clerk, shared):
    seen = binned(shared, "SEEN")
    question = clerk.open("/bin").press("Empty the bin")
    assert "SEEN" in question.text
    shared.run("correction", "undo", seen)
    binned(shared, "UNSEEN")
    clerk.open("/bin").press("Empty the bin")  # Another tab's question is no answer to this one's.
    again = question.press("Empty the bin", confirm="erase 1 deletions")
    assert (again.status, "UNSEEN" in again.text, in_bin(shared)) == (409, True, ["UNSEEN"])
    assert "The bin is empty" in again.press("Empty the bin", confirm="erase 1 deletions").text
    assert "was empty already" in again.press("Empty the bin", confirm="erase 1 deletions").text


def test_words_without_a_code_answer_the_last_question_of_the_session(shared_web, shared):
    script, seen = Clerk(shared_web), binned(shared, "SEEN")
    assert "To go ahead, type" in script.post("/do/bin-empty", confirm="erase 1 deletions").text
    shared.run("correction", "undo", seen)
    binned(shared, "UNSEEN")
    assert (script.post("/do/bin-empty", confirm="erase 1 deletions").status, in_bin(shared)) == (409, ["UNSEEN"])
    script.post("/do/bin-empty", confirm="erase 1 deletions")
    assert in_bin(shared) == []


def test_a_study_or_series_that_has_grown_is_asked_about_again(clerk, shared):
    for button, title in (("Delete", "Delete the study"), ("Delete series", "Delete the series")):
        first, late = series(2, PatientID="GROWN")
        question = clerk.study(*shared.store(first)).follow(button)
        shared.store(late)
        again = question.press(title)
        assert (again.status, "2 instances" in again.text, len(fetched(shared, [first]))) == (409, True, 2)
        assert "is in the bin" in again.press(title).text


def test_a_study_with_as_many_but_other_instances_is_asked_about_again(clerk, shared):
    kept, replaced, late = series(3, PatientID="SWAPPED")
    question = clerk.study(shared.store(kept, replaced)[0]).follow("Delete")
    shared.run("instance", "delete", replaced.SOPInstanceUID)
    shared.store(late)
    assert CHANGED in question.press("Delete the study").text
    assert len(fetched(shared, [kept])) == 2


def test_a_script_is_bound_to_the_warning_that_it_was_shown_if_any(clerk, shared):
    first, late = series(2, PatientID="SCRIPT")
    clerk.post("/do/study-delete", uid=shared.store(first)[0].StudyInstanceUID)
    shared.store(late)
    assert clerk.post("/do/study-delete", uid=first.StudyInstanceUID, sure="yes").status == 409
    (unasked,) = shared.store(image(PatientID="SCRIPT"))
    assert "is in the bin" in clerk.post("/do/study-delete", uid=unasked.StudyInstanceUID, sure="yes").text


def test_a_study_that_has_gone_to_another_patient_is_asked_about_again(clerk, shared):
    stored = shared.store(image(PatientID="EARLIER"), image(PatientID="LATER", PatientName="Phantom^Later"))
    question = clerk.study(stored[0]).follow("Delete")
    shared.run("study", "move", stored[0].StudyInstanceUID, "LATER")
    choice = question.press("Delete the study")
    assert (choice.status, CHANGED in choice.text, len(fetched(shared, stored))) == (409, True, 1)
    assert "Patient Phantom, Later" in choice.follow("Phantom, Later").text


def test_a_target_id_that_has_come_to_name_someone_else_is_asked_about_again(clerk, shared):
    names = {"SOURCE": "Phantom^Source", "TARGET": "Phantom^Meant", "THIRD": "Phantom^Other"}
    stored = shared.store(*[image(PatientID=its, PatientName=name) for its, name in names.items()])
    page = clerk.study(stored[0])
    move, merge = (page.follow(button).press("Continue", target="TARGET") for button in ("Move", "Merge"))
    shared.run("patient", "edit", "TARGET", "PatientID=MEANT")
    shared.run("patient", "edit", "THIRD", "PatientID=TARGET")
    for again in (move.press("Move to another patient"), merge.press("Merge patients")):
        assert (again.status, "Phantom, Other" in again.text) == (409, True)
    assert fetched(shared, stored)[0].PatientID == "SOURCE"


def test_a_station_or_entry_that_has_changed_is_not_removed_unseen(clerk, shared):
    shared.run("station", "add", "GOING", "127.0.0.3")
    entry = shared.run("worklist", "add", "PatientName=Phantom^Going", "PatientID=GOING", "Modality=CT")["id"]
    station, order = clerk.open("/stations").follow("Remove", "GOING"), clerk.open("/do/worklist-remove", number=entry)
    shared.run("station", "add", "GOING", "127.0.0.3", 104)
    shared.run("worklist", "edit", entry, "PatientID=STAYING")
    assert [station.press("Remove the station").status, order.press("Remove the entry").status] == [409, 409]
    assert shared.run("station", "show", "GOING") and shared.run("worklist", "list", "--grep", "STAYING")


def test_a_stale_form_does_not_remove_a_later_route(clerk, shared):
    shared.run("station", "add", "ROUTED", "127.0.0.1", free_port())
    number = shared.run("route", "add", "ROUTED", "--when", "Modality=MG")["id"]
    question = clerk.open("/do/route-remove", number=number)
    shared.run("route", "remove", number)
    later = shared.run("route", "add", "ROUTED", "--when", "Modality=XA")
    assert f"There is no route {number}" in question.press("Remove the route").text
    assert shared.run("route", "list") == [later]


def test_another_association_with_the_same_number_is_not_aborted(web, archive):
    with archive.peer(ECHO):
        (first,) = archive.run("association", "list")
        shown = Clerk(web).open("/live").follow("Abort").forms[-1].values["shown"]
    restart(archive)
    archive.wait_for_log("the web server answers")
    clerk = Clerk(web)
    with archive.peer(ECHO):
        assert wait_for(lambda: archive.run("association", "list"))[0]["id"] == first["id"]
        assert clerk.post("/do/association-abort", number=first["id"], sure="yes", shown=shown).status == 409
        assert archive.run("association", "list")


@pytest.mark.parametrize(
    ("kind", "form", "words"), [("study", "retention", []), ("series", "retention-series", ["series"])]
)
def test_a_retention_rule_is_added_and_removed_on_the_pages(clerk, shared, kind, form, words):
    page = clerk.open(f"/do/{form}-add").press(f"Add a {kind} rule", keep="77y", when="Modality=XC")
    (rule,) = [one for one in shared.run("retention", *words, "list") if one["keep"] == "77y"]
    assert (rule["when"], "77y" in page.text) == ({"Modality": "XC"}, True)
    clerk.open(f"/do/{form}-remove", number=rule["id"]).press(f"Remove the {kind} rule")
    assert rule not in shared.run("retention", *words, "list")


def test_switching_retention_on_shows_what_would_go_and_asks(clerk, shared):
    (old,) = shared.store(image(PatientID="OLD", StudyDate="19990101", Modality="OT"))
    shared.query_index(f"UPDATE instances SET received = '20010101000000.0+0000' WHERE uid = '{old.SOPInstanceUID}'")
    shared.run("retention", "add", "10y", "--when", "Modality=OT")
    question = clerk.open("/do/set", key="retention").press("Change the setting", value="yes")
    assert (old.StudyInstanceUID in question.text, shared.run("settings")["retention"]) == (True, False)
    assert "retention is now yes" in question.press("Change the setting", confirm=question.words_asked()).text

"""Forms that change something which is there, also from two tabs."""

from tests.support.corrections import fetched
from tests.support.objects import image
from tests.support.workflow import query_worklist


def test_adding_a_known_station_shows_what_would_change_and_asks(clerk, shared):
    shared.run("station", "add", "KNOWN", "127.0.0.4", "--rights", "echo", "--tls")
    before = shared.run("station", "show", "KNOWN")
    question = clerk.open("/do/station-add").press("Add a station", ae_title="known", host="127.0.0.4")
    assert all(word in question.text.lower() for word in ("before", "after", "tls", "rights"))
    assert shared.run("station", "show", "KNOWN") == before
    assert "is replaced" in question.press("Add a station", confirm=question.words_asked()).text
    assert not shared.run("station", "show", "KNOWN")["tls"]


def test_a_stations_host_is_changed_and_its_options_are_cleared(clerk, shared):
    options = ["--tls", "--rights", "echo", "--notify", "changes", "--charset", "cp1251", "--max-pdu", 16384]
    shared.run("station", "add", "MOVING", "127.0.0.4", 104, *options, "--restrict", "Modality=CT")
    shared.run("station", "add", "PLAIN", "127.0.0.6")
    plain, form = shared.run("station", "show", "PLAIN"), clerk.open("/stations").follow("Change", "MOVING")
    assert "Nothing has been changed" in form.press("Change the station").text
    cleared = dict.fromkeys(("port", "charset", "max_pdu_bytes", "restrict"), "") | {"tls": [], "notify": []}
    page = form.press("Change the station", new_host="127.0.0.6", rights=plain["rights"], **cleared)
    assert "Station MOVING is changed" in page.text
    assert shared.run("station", "show", "MOVING") == plain | {"ae_title": "MOVING"}


def test_deletion_after_commitment_is_turned_on_only_after_a_question(clerk, shared):
    shared.run("station", "add", "KEEPER", "127.0.0.4", 104, "--commit", "--query-model", "patient-root")
    form = clerk.open("/stations").follow("Change", "KEEPER")
    question = form.press("Change the station", delete_committed="on", query_model="")
    assert ("go to the bin" in question.text, shared.run("station", "show", "KEEPER")["delete_committed"]) == (
        True,
        False,
    )
    question.press("Change the station", confirm=question.words_asked())
    now = shared.run("station", "show", "KEEPER")
    assert (now["delete_committed"], now["query_model"]) == (True, None)


def test_a_script_that_sends_a_whole_station_still_changes_it(clerk, shared):
    shared.run("station", "add", "SCRIPTED", "127.0.0.4", 104, "--tls")
    clerk.post("/do/station-change", ae_title="SCRIPTED", host="127.0.0.4", port="105", rights=["echo"])
    now = shared.run("station", "show", "SCRIPTED")
    assert [now[key] for key in ("host", "port", "rights", "tls")] == ["127.0.0.4", 105, ["echo"], False]


def test_a_stale_station_form_keeps_what_another_tab_has_changed(clerk, shared):
    shared.run("station", "add", "TABS", "127.0.0.4", 104)
    form = clerk.open("/stations").follow("Change", "TABS")
    form.press("Change the station", tls="on", rights=["echo"], port="105")
    form.press("Change the station", charset="cp1251")
    clash = form.press("Change the station", port="106")
    assert (clash.status, "Port is now 105" in clash.text) == (409, True)
    assert shared.run("station", "show", "TABS")["port"] == 105
    clash.press("Change the station")
    now = shared.run("station", "show", "TABS")
    assert [now[key] for key in ("tls", "rights", "charset", "port")] == [True, ["echo"], "cp1251", 106]


def test_a_stale_form_does_not_set_a_setting_back(clerk, shared):
    form = clerk.open("/do/set", key="bin_days")
    shared.set(bin_days=90)
    assert "Nothing was changed" in form.press("Change the setting").text
    assert "Value is now 90" in form.press("Change the setting", value="1").text
    assert shared.run("settings")["bin_days"] == 90


def test_a_stale_form_does_not_overwrite_an_edit_or_reach_another_patient(clerk, shared):
    stored = shared.store(image(PatientID="STALE"), image(PatientID="OTHER", PatientName="Phantom^Other"))
    form = clerk.study(stored[0]).follow("Edit study")
    form.press("Edit the study", AccessionNumber="NEWER")
    assert "Accession number is now NEWER" in form.press("Edit the study", AccessionNumber="OLDER").text
    shared.run("study", "move", stored[0].StudyInstanceUID, "OTHER")
    assert form.press("Edit the study", PatientBirthDate="1970-01-31").status == 409
    (now,) = fetched(shared, stored)
    assert (now.AccessionNumber, now.get("PatientBirthDate", "")) == ("NEWER", "")


def test_a_worklist_entry_is_edited_in_only_what_was_typed(operator, shared):
    values = ["PatientName=Phantom^Due", "PatientID=DUE", "PatientBirthDate=19700131", "Modality=CT"]
    number = shared.run("worklist", "add", *values, "ScheduledProcedureStepStartTime=14:30")["id"]
    (before,) = shared.run("worklist", "list", "--grep", "DUE")
    form = operator.open("/worklist", grep="DUE").follow("Edit")
    assert form.forms[-1].values["PatientBirthDate"] == ["1970-01-31"]
    assert f"Entry {number} is changed" in form.press("Edit the entry", Modality="MR").text
    form.press("Edit the entry", AccessionNumber="A7")
    assert shared.run("worklist", "list", "--grep", "DUE") == [before | {"modality": "MR", "accession": "A7"}]
    shared.run("worklist", "edit", number, "PatientID=SOMEONE")
    assert form.press("Edit the entry", PatientSex="F").status == 409


def test_adding_over_a_worklist_entry_asks_and_does_not_say_added(operator, shared):
    form, entry = operator.open("/do/worklist-add"), {"PatientID": "TWICE", "AccessionNumber": "A8", "Modality": "CT"}
    assert "is added" in form.press("Add a worklist entry", PatientName="Phantom^First", **entry).text
    question = form.press("Add a worklist entry", PatientName="Phantom^Second", **entry)
    assert [one.PatientName for one in query_worklist(shared, PatientID="TWICE", PatientName="")] == ["Phantom^First"]
    page = question.press("Add a worklist entry", confirm=question.words_asked())
    assert ("is replaced" in page.text, "is added" in page.text) == (True, False)

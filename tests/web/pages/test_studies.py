import io
import subprocess
import zipfile

import pydicom
import pytest
from pydicom.fileset import FileSet

from tests.support.corrections import fetched
from tests.support.jobs import drained
from tests.support.objects import image, new_uid, series, to_bytes
from tests.web.pages.department import MARKUP


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"name": "phantom, head"}, ["QA-0042"]),
        ({"name": "Фант"}, ["QA-0101"]),
        ({"name": "نموذج"}, ["QA-0103"]),
        ({"patient_id": " QA-0102 "}, ["QA-0102"]),
        ({"accession": "A4711"}, ["QA-0100"]),
        ({"description": "Lumbar", "modality": "mr"}, ["QA-0105", "QA-0101"]),
        ({"from": "2026-03-02", "to": "2026-03-03"}, ["QA-0102", "QA-0101"]),
        ({"from": "2026-03-10"}, ["QA-0042"]),
        ({"name": "--partition"}, []),
    ],
)
def test_a_search_lists_what_matches(clerk, filled, query, found):
    page = clerk.open("/studies", **query)
    assert [word for word in page.text.split() if word.startswith("QA-")] == found
    assert ("No study matches" in page.text) == (not found)


def test_a_wrong_date_is_explained_and_the_search_is_kept(clerk):
    page = clerk.open("/studies", name=MARKUP, to="soon")
    assert (page.status, page.forms[-1].values["name"]) == (422, [MARKUP])
    assert "expected a day" in page.text


def test_pages_of_a_long_list_hold_each_study_once(clerk, shared):
    stored = shared.store(*[image(PatientID="MANY", PatientName="Many") for _ in range(52)])
    first = clerk.open("/studies", patient_id="MANY")
    second = first.follow("Next")
    links = [href for page in (first, second) for label, href in page.links if label == "Many"]
    assert links == [f"/study?uid={one.StudyInstanceUID}" for one in reversed(stored)]
    assert "51 to 52" in second.text
    assert "Next" not in second.offers()


def test_a_study_shows_its_series_and_attributes(clerk, filled):
    page = clerk.study(filled.main[0])
    assert "Phantom, Head ファントム 頭部" in page.text
    assert "2026-03-12 09:15" in page.text
    assert "This series holds no image" in page.follow("SR Dose report No. 3 · SR 1 instance").text
    assert "Item 1 (0008,0100) Code Value SH 69536005" in page.follow("Attributes").text
    narrowed = clerk.open("/attributes", uid=filled.main[0].SOPInstanceUID, grep="7FE0")
    assert narrowed.text.endswith("Value (7FE0,0010) Pixel Data OW 8,192 bytes")


def test_a_download_holds_the_whole_study(clerk, filled):
    answer = clerk.session.get(clerk.url + dict(clerk.study(filled.main[0]).links)["Download"])
    with zipfile.ZipFile(io.BytesIO(answer.content)) as packed:
        found = {pydicom.dcmread(packed.open(name)).SOPInstanceUID for name in packed.namelist()}
    assert found == {one.SOPInstanceUID for one in filled.main}


def test_a_study_or_one_series_is_sent(clerk, shared, destination):
    target, study = destination(shared), new_uid()
    sent = shared.store(*[image(PatientID="SEND", StudyInstanceUID=study, SeriesNumber=at) for at in (1, 2)])
    page = clerk.study(sent[0]).follow("Send series").press("Send the series", station="DEST")
    assert "Queued for DEST" in page.text
    drained(shared)
    page.follow("Send").press("Send the study", station="DEST", priority="high")
    drained(shared)
    assert target.received == [to_bytes(sent[at]) for at in (0, 0, 1)]


def test_an_export_is_a_disc_image_of_that_study_alone_and_leaves_nothing(operator, shared, filled, tmp_path):
    (left := shared.data / "online/export").mkdir()
    shared.run("export", filled.others[2].StudyInstanceUID, left / "study")  # As after a crash.
    form = operator.study(filled.main[0]).follow("Export").forms[-1]
    answer = operator.session.post(operator.url + form.action, form.values | {"path": str(tmp_path / "elsewhere")})
    assert answer.headers["Content-Disposition"] == "attachment; filename=study.iso"
    assert not [*tmp_path.iterdir(), *shared.data.glob("online/export")]
    subprocess.run(["bsdtar", "-xf", "-", "-C", tmp_path], input=answer.content, check=True)
    found = FileSet(tmp_path / "DICOMDIR")
    assert {one.load().SOPInstanceUID for one in found} == {one.SOPInstanceUID for one in filled.main}
    assert shared.run("audit", "--who", "night")[-1]["what"].startswith("export")


def test_a_series_is_exported_alone(operator, filled, tmp_path):
    form = operator.study(filled.main[0]).follow("Export series").forms[-1]
    answer = operator.session.post(operator.url + form.action, form.values)
    subprocess.run(["bsdtar", "-xf", "-", "-C", tmp_path], input=answer.content, check=True)
    assert {one.load().SeriesInstanceUID for one in FileSet(tmp_path / "DICOMDIR")} == set(form.values["uid"])


def test_an_export_gives_way_before_the_gate_closes(operator, shared, filled):
    shared.set(min_free_mb=10**9)
    page = operator.study(filled.main[0]).follow("Export").press("Export as a disc image")
    shared.set(min_free_mb=500)
    assert "no room for the disc image" in page.text
    assert not list(shared.data.glob("online/export"))


def test_an_edit_changes_only_what_was_typed_and_can_be_undone(clerk, shared):
    stored = shared.store(image(PatientID="EDIT", StudyDate="20260101", StudyDescription="Tab\there"))
    form = clerk.study(stored[0]).follow("Edit study")
    assert "Nothing has been filled in or changed" in form.press("Edit the study").text
    wrong = form.press("Edit the study", StudyDate="never", PatientName="نموذج^كرة")
    assert wrong.status == 422
    page = wrong.press("Edit the study", StudyDate="2026-01-01")
    changes = shared.run("correction", "show", shared.run("correction", "list")[0]["id"])["changes"]
    assert changes == [{"attribute": "PatientName", "from": "Phantom^One", "to": "نموذج^كرة"}]
    assert "نموذج^كرة" in page.follow("Attributes").text
    assert "نموذج" not in clerk.open("/audit").text
    assert "Undo" not in page.follow("Undo").press("Undo the correction").offers()
    assert fetched(shared, stored)[0].PatientName == "Phantom^One"


def test_a_patient_is_edited_in_all_their_studies(clerk, shared):
    stored = shared.store(image(PatientID="BOTH"), image(PatientID="BOTH"))
    clerk.study(stored[0]).follow("Edit patient").press("Edit the patient", PatientBirthDate="1970-01-31")
    assert fetched(shared, stored[1:])[0].PatientBirthDate == "19700131"


def test_a_move_shows_both_patients_before_it_is_made(clerk, shared):
    stored = shared.store(image(PatientID="-FROM"), image(PatientID="-TO", PatientName="Phantom^Two"))
    form = clerk.study(stored[0]).follow("Move")
    assert "There is no patient NOBODY" in form.press("Continue", target="NOBODY").text
    question = form.press("Continue", target="-TO")
    assert "Goes to Phantom, Two" in question.text
    assert fetched(shared, stored)[0].PatientID == "-FROM"
    question.press("Move to another patient")
    assert fetched(shared, stored)[0].PatientID == "-TO"


def test_conflicting_identities_are_shown_apart_until_they_are_merged(clerk, filled):
    right = clerk.study(filled.twins[0]).follow("Phantom, Right")
    assert "Left" not in right.text
    assert filled.twins[1].SOPInstanceUID in dict(right.links)["Attributes"]
    question = clerk.open("/conflicts").follow("Merge into the other")
    assert "Wrong record Phantom, Right" in question.text
    question.press("Merge patients")
    assert "QA-0007" not in clerk.open("/conflicts").text
    assert [one.PatientName for one in fetched(clerk.archive, filled.twins)] == ["Phantom^Left"] * 2


def test_a_deletion_asks_first_and_stays_in_the_bin_until_the_words_are_typed(clerk, shared):
    stored = shared.store(*series(2, PatientID="DELETE"))
    assert "It goes to the bin" in clerk.post("/do/study-delete", uid=stored[0].StudyInstanceUID).text
    clerk.study(stored[0]).follow("Delete").press("Delete the study")
    gone = clerk.study(stored[0])
    assert (gone.status, shared.find("STUDY", PatientID="DELETE")) == (404, [])
    gone.follow("Undo").press("Undo the correction")
    assert len(fetched(shared, stored)) == 2

    clerk.study(stored[0]).follow("Delete series").press("Delete the series")
    wrong = clerk.open("/bin").press("Empty the bin").press("Empty the bin", confirm="yes")
    assert "Those are not the words" in wrong.text
    words = f"erase {len(shared.run('bin', 'list'))} deletions"
    assert "The bin is empty" in wrong.press("Empty the bin", confirm=words).text


def test_a_study_moves_between_the_tiers_and_is_not_recalled_by_a_look(clerk, shared, filled):
    (stored,) = shared.store(image(PatientID="TIERS"))
    page = clerk.study(stored).follow("Move to near-line").press("Move to near-line")
    assert "Online 0 of 1 instance NEAR 1 copy" in page.text
    assert not [its for tag, its in page.tags if tag == "img" and "rendered" in its["src"]]
    assert "TIERS" in page.follow("Attributes").text
    assert "near-line" in clerk.open("/studies", patient_id="TIERS").text
    pinned = page.press("Bring online").press("Pin")
    assert "Storage online pinned" in pinned.text
    assert "Move to near-line" in pinned.press("Unpin").offers()


@pytest.mark.parametrize("uid", ["", "1.2.3", "*", "--", "-h", "a\0b"])
def test_what_is_not_stored_is_said_to_be_missing(clerk, filled, uid):
    for path in ("/study", "/attributes", "/do/study-edit"):
        assert clerk.open(path, uid=uid).status == 404

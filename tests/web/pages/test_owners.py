"""A study UID that stands under two patients."""

import io
import subprocess
import zipfile

import pydicom
import pytest
from pydicom.fileset import FileSet

from tests.support.jobs import drained
from tests.support.objects import image, new_uid, to_bytes
from tests.support.volumes import FolderVolume


@pytest.fixture
def twins(shared):
    """They share the series' UID too."""
    same = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid(), "PatientID": new_uid()[-12:]}
    return shared.store(image(4, PatientName="Phantom^Left", **same), image(8, PatientName="Phantom^Right", **same))


def page_of(clerk, instance):
    return clerk.study(instance).follow(str(instance.PatientName).replace("^", ", "))


def downloaded(clerk, page):
    with zipfile.ZipFile(io.BytesIO(clerk.session.get(clerk.url + dict(page.links)["Download"]).content)) as packed:
        return [pydicom.dcmread(packed.open(name)).SOPInstanceUID for name in packed.namelist()]


def test_what_leaves_is_the_part_of_the_patient_whose_page_it_is(clerk, shared, twins, destination, tmp_path):
    target, page = destination(shared), page_of(clerk, twins[1])
    page.follow("Send").press("Send the study", station="DEST")
    page.follow("Send series").press("Send the series", station="DEST")
    drained(shared)
    assert target.received == [to_bytes(twins[1])] * 2
    assert downloaded(clerk, page) == [twins[1].SOPInstanceUID]
    form = page.follow("Export").forms[-1]
    disc = clerk.session.post(clerk.url + form.action, form.values).content
    subprocess.run(["bsdtar", "-xf", "-", "-C", tmp_path], input=disc, check=True)
    assert [one.load().SOPInstanceUID for one in FileSet(tmp_path / "DICOMDIR")] == [twins[1].SOPInstanceUID]
    assert twins[1].PatientID not in str(shared.run("audit"))


def test_each_patients_page_has_their_own_thumbnail(clerk, twins):
    sources = [its["src"] for one in twins for _, its in page_of(clerk, one).tags if "/thumbnail" in its.get("src", "")]
    left, right = (clerk.session.get(clerk.url + one) for one in sources)
    assert (left.status_code, right.status_code) == (200, 200)
    assert left.content != right.content


def test_only_that_patients_part_changes_tier_or_is_pinned(clerk, shared, twins, tmp_path):
    FolderVolume(tmp_path / "near").add_to(shared)
    page = page_of(clerk, twins[1]).follow("Move to near-line").press("Move to near-line")
    assert "Online 0 of 1" in page.text
    assert "Online 1 of 1" in page_of(clerk, twins[0]).text
    page_of(clerk, twins[0]).follow("Move to near-line").press("Move to near-line")
    pinned = page.press("Bring online").press("Pin")
    assert "Storage online pinned" in pinned.text
    assert "Storage near-line Size" in page_of(clerk, twins[0]).text
    assert "Pin" in pinned.press("Unpin").offers()


@pytest.mark.parametrize("action", ["send", "export", "edit", "move", "delete", "pin", "unpin", "recall", "release"])
def test_an_address_that_does_not_say_whose_names_the_choices(clerk, twins, action):
    address, uid = f"/do/study-{action}", twins[0].StudyInstanceUID
    for choice in (clerk.open(address, uid=uid), clerk.post(address, uid=uid, sure="yes")):
        assert {"Phantom, Left", "Phantom, Right"} <= choice.offers()
    form = choice.follow("Phantom, Right")
    assert ("Patient Phantom, Right" in form.text, "Left" in form.text) == (True, False)


def test_an_id_of_two_people_is_not_edited_as_the_first(clerk, twins):
    page = clerk.open("/do/patient-edit", patient=twins[0].PatientID)
    assert (page.status, page.text.count(f"{twins[0].PatientID}@")) == (409, 2)


def test_a_page_keeps_to_its_patient_when_another_arrives_under_the_uid(clerk, shared):
    (first,) = shared.store(image(PatientID="ALONE"))
    page = clerk.study(first)
    shared.store(image(PatientID="NEWCOMER", StudyInstanceUID=first.StudyInstanceUID))
    assert downloaded(clerk, page) == [first.SOPInstanceUID]


def test_a_deletion_that_is_sent_twice_leaves_the_other_patient_alone(clerk, shared, twins):
    page = page_of(clerk, twins[0])
    question = page.follow("Delete")
    question.press("Delete the study")
    assert question.press("Delete the study").status == 409
    assert shared.run("study", "show", twins[0].StudyInstanceUID)["patient_name"] == "Phantom^Right"
    assert "The study's patient has changed" in clerk.open(page.url.removeprefix(clerk.url)).text

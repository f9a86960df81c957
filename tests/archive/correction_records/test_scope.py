"""An edit reaches the patient that it was made for, in whatever character set, and nobody else."""

import itertools
import struct
from contextlib import closing
from dataclasses import replace

import pytest

from appliance.archive.correction_records import journal, scope
from appliance.archive.files import Files
from appliance.encoding.dataset import attributes
from appliance.encoding.dataset.syntaxes import IMPLICIT_LAYOUT
from tests.formats.release import Installation, ReleasedArchive
from tests.support.corrections import and_after_rebuilds, fetched, people
from tests.support.objects import image, new_uid
from tests.support.volumes import migrate
from tests.support.waiting import wait_for

LATIN, CYRILLIC, UTF_8, JAPANESE = "ISO_IR 100", "ISO_IR 144", "ISO_IR 192", ["", "ISO 2022 IR 87"]


def named(study, name, charset=UTF_8, **more):
    return image(StudyInstanceUID=study, SpecificCharacterSet=charset, PatientName=name, **more)


def names(archive, instance):
    return sorted(str(one.PatientName) for one in fetched(archive, [instance]))


def as_the_first_release_wrote_it(archive, number):
    """With the identities that it recorded, which left out every value beyond ASCII."""
    files = Files(archive.partition)
    correction = journal.read(files, number)
    edits = [replace(one, identities=[scope.loose_identity(one.before)]) for one in correction.edits]
    journal.write(files, number, replace(correction, edits=edits))


@pytest.mark.parametrize(
    ("name", "other", "charset"),
    [
        ("Müller^Anna", "Schröder^Berta", LATIN),
        ("Müller^Anna", "Möller^Anna", UTF_8),
        ("Иванов", "Петров", CYRILLIC),
        ("Yamada=山田^太郎", "Yamada=山本^太郎", JAPANESE),
    ],
)
@pytest.mark.parametrize("is_old", [False, True])
def test_another_name_beyond_ascii_does_not_take_the_edit(shared, name, other, charset, is_old):
    study, patient = new_uid(), {"PatientID": new_uid()}
    (first,) = shared.store(named(study, name, charset, **patient))
    made = shared.run("study", "edit", study, "PatientName=Right")
    if is_old:
        as_the_first_release_wrote_it(shared, made["id"])
        shared.run("reindex")
    shared.store(named(study, other, charset, **patient), named(study, name, UTF_8, **patient))
    assert names(shared, first) == sorted(["Right", "Right", other])
    assert len(shared.run("patient", "show", study)) == 2


def test_the_same_bytes_under_another_declared_set_are_another_name(shared):
    study = new_uid()
    (first,) = shared.store(named(study, "Peña", LATIN))
    shared.run("study", "edit", study, "PatientName=Right")
    shared.store(named(study, "Peńa", "ISO_IR 101"))
    assert names(shared, first) == ["Peńa", "Right"]


def test_a_later_instance_follows_the_edit_however_it_spells_the_same_name(shared):
    study = new_uid()
    (first,) = shared.store(named(study, "Müller^Anna"))
    shared.run("study", "edit", study, "PatientName=Right")
    shared.store(named(study, "MÜLLER^ANNA^^"))
    assert names(shared, first) == ["Right", "Right"]


@pytest.mark.parametrize("is_old", [False, True])
def test_an_edit_holds_while_the_stations_character_set_comes_and_goes(archive, folder, is_old):
    def read_as(*option):
        archive.run("station", "add", "MODALITY", "127.0.0.1", *option)
        archive.run("reindex")

    folder.add_to(archive)
    study = new_uid()
    (first,) = archive.store(named(study, "Иванов".encode("cp1251"), ...))
    read_as("--charset", "cp1251")
    made = archive.run("study", "edit", study, "PatientID=P2")
    if is_old:
        as_the_first_release_wrote_it(archive, made["id"])
    migrate(archive, [first])
    archive.store(named(study, "Петров".encode("cp1251"), ...))
    for option in (["--charset", "koi8-r"], [], ["--charset", "cp1251"]):
        read_as(*option)
        assert [(one, count) for one, _, count in people(archive)] == [("P1", 1), ("P2", 1)]
        left_as = {one.SOPInstanceUID: one.PatientID for one in fetched(archive, [first])}
        assert (left_as[first.SOPInstanceUID], sorted(left_as.values())) == ("P2", ["P1", "P2"])


def test_what_the_first_release_filed_wrongly_is_mended_without_a_reindex(idle, tmp_path):
    study, moved = new_uid(), image(PatientID="A", PatientWeight="90", PatientAddress="Of A")
    with closing(Installation(tmp_path / "release")) as release:
        old = ReleasedArchive(tmp_path, release)
        old.run("station", "add", "*", "127.0.0.1")
        first, _ = old.start().store(named(study, "Müller^Anna"), moved)
        old.run("study", "edit", study, "PatientName=Right")
        old.store(named(study, "Schröder^Berta"))
        old.run("study", "move", moved.StudyInstanceUID, "P1")
        assert people(old) == [("P1", "Right", 3)]
        old.stop()
    idle.start()
    wait_for(lambda: people(idle) == [("P1", "Right", 2), ("P1", "Schröder^Berta", 1)])
    wait_for(lambda: not idle.find("STUDY", StudyInstanceUID=moved.StudyInstanceUID, PatientWeight="")[0].PatientWeight)
    for _ in and_after_rebuilds(idle):
        assert names(idle, first) == ["Right", "Schröder^Berta"]
        assert [(one.PatientName, one.PatientAddress) for one in fetched(idle, [moved])] == [("Right", "")]


def test_no_two_accents_on_one_letter_are_taken_for_the_same_bytes_in_an_old_edit():
    for letters in ("äöüÄÖÜ", "éèê", "åäæ", "øö"):
        for one, other in itertools.permutations(letters, 2):
            before = {"PatientID": "1", "PatientName": f"M{one}x"}
            edit = journal.Edit("1.2", [scope.loose_identity(before)], {}, before)
            is_reached = scope.holds_for(edit, before | {"PatientName": f"M{other}x"}, ["name"])
            assert is_reached == (one.lower() == other.lower()), (one, other)


def test_an_issuer_reads_as_it_did_when_an_earlier_version_made_the_edit():
    term, issuer = b"ISO 2022 IR 13\\ISO 2022 IR 87 ", b"\x1b$B;3\x1b(B \xd4\xcf "  # Katakana after kanji.
    data = b"".join(
        struct.pack("<2HL", *tag, len(value)) + value for tag, value in [((8, 5), term), ((0x10, 0x21), issuer)]
    )
    edit = journal.Edit("1.2.3", [["", "山 ÔÏ", "", "", ""]], {"PatientID": "RIGHT"}, {})
    assert scope.holds_for(edit, attributes.decode(data, IMPLICIT_LAYOUT)[0], ())

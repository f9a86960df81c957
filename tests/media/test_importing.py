import io
import json
import os
import shutil
import subprocess
import sys
import tracemalloc

import pydicom
import pytest
from pydicom import uid

from appliance.audit.actor import Actor
from appliance.encoding.directory import dicomdir
from appliance.errors import ApplianceError
from appliance.media import folders
from appliance.operator import dispatch
from appliance.operator.context import CommandContext, Dialog
from appliance.settings.data_directory.directory import DataDirectory
from tests.media.readers import SAMPLES
from tests.support.corpus import SPECIMENS
from tests.support.objects import BIG, CT, EXPLICIT, IMPLICIT, data_set_bytes, element, image, save, series, to_bytes

DEFLATED = uid.DeflatedExplicitVRLittleEndian
JPEG = uid.JPEGBaseline8Bit


def failing(archive, *arguments):
    """The report and the message of an import that fails."""
    code, out, err = archive.try_run("--json", "import", *arguments)
    assert code == 1
    return json.loads(out), err.splitlines()[-1]


def reasons(entries):
    return {one["file"]: one["reason"] for one in entries}


def stored_syntaxes(archive):
    return [pydicom.filereader.read_file_meta_info(path).TransferSyntaxUID for path in archive.files()]


def header(syntax):
    return dicomdir.file_header("1.2.3", "1.2.3.4", syntax)


@pytest.mark.parametrize("name", ["", "DICOMDIR"])
def test_a_disc_is_stored_byte_for_byte_and_only_once(idle, disc, name):
    report = idle.run("import", disc / name)
    assert (report["stored"], len(report["studies"]), report["skipped"], report["failed"]) == (31, 6, [], [])
    assert sorted(idle.contents()) == sorted(data_set_bytes(path) for path in disc.glob("*/*/*"))
    again = idle.run("import", disc / name)
    assert (again["stored"], again["already_stored"], len(idle.files())) == (0, 31, 31)


def test_imported_files_are_found_and_routed_by_a_running_service(archive, destination, folder):
    destination(archive)
    archive.run("route", "add", "DEST", "--when", "CallingAETitle=MEDIA")
    instance = image()
    archive.run("import", save(instance, folder / "one.dcm"))
    assert len(archive.find("STUDY", StudyInstanceUID=instance.StudyInstanceUID)) == 1
    assert [job["station"] for job in archive.run("job", "list")] == ["DEST"]


@pytest.mark.parametrize("spell", [str.lower, "{};1".format, "{}.;1".format, "{}.".format])
def test_names_are_found_however_the_system_spells_them(idle, disc, spell):
    for path in sorted(disc.rglob("*"), reverse=True):
        path.rename(path.with_name(spell(path.name) if path.is_file() else path.name.lower()))
    victim = next(disc.glob("77654033/cr1/*"))
    victim.write_bytes(bytes(2048))
    report, _ = failing(idle, disc / spell("DICOMDIR"))
    assert report["stored"] == 30
    assert reasons(report["failed"]) == {str(victim.relative_to(disc)): "named by the DICOMDIR, but not a DICOM file"}


@pytest.mark.parametrize("variant", ["", "-bigEnd", "-implicit", "-nooffset", "-nopatient", "-reordered"])
def test_a_file_that_the_dicomdir_names_and_the_disc_lacks_is_a_failure(idle, disc, variant):
    shutil.copy(SAMPLES / f"DICOMDIR{variant}", disc / "DICOMDIR")
    (disc / "77654033/CR1/6154").unlink()
    report, message = failing(idle, disc)
    assert (report["stored"], "not imported: 1" in message) == (30, True)
    assert reasons(report["failed"]) == {"77654033/CR1/6154": "named by the DICOMDIR, but missing"}


@pytest.mark.parametrize("keep", [0, 100, 140, 345, 3000, -10])
@pytest.mark.parametrize("name", ["", "DICOMDIR"])
def test_a_damaged_dicomdir_loses_no_file(idle, disc, keep, name):
    (disc / "DICOMDIR").write_bytes((disc / "DICOMDIR").read_bytes()[:keep])
    report = idle.run("import", disc / name)
    assert (report["stored"], list(reasons(report["skipped"]))) == (31, ["DICOMDIR"])


def test_files_that_were_renamed_or_are_not_in_the_dicomdir_are_stored(idle, disc):
    (disc / "77654033").rename(disc / "moved")
    save(image(), disc / "extra/one.dcm")
    assert idle.run("import", disc / "DICOMDIR")["stored"] == 32


def test_a_dicomdir_does_not_stand_for_the_file_sets_below_it(idle, disc):
    shutil.copytree(SAMPLES / "TINY_ALPHA", disc / "other")
    assert reasons(idle.run("import", disc / "DICOMDIR", "--list")["skipped"]) == {"other": "another file set"}
    assert len(idle.run("import", disc, "--list")["studies"]) == 7


@pytest.mark.parametrize(
    ("lead", "syntax"),
    [
        pytest.param(b"", IMPLICIT, id="bare implicit"),
        pytest.param(b"", EXPLICIT, id="bare explicit"),
        pytest.param(b"", BIG, id="bare big endian"),
        pytest.param(header(EXPLICIT)[128:], EXPLICIT, id="no preamble"),
        pytest.param(header(IMPLICIT)[132:], IMPLICIT, id="no preamble or prefix"),
        pytest.param(header(EXPLICIT)[:132], IMPLICIT, id="no meta header"),
        pytest.param(header(EXPLICIT)[:132] + header(EXPLICIT)[144:], EXPLICIT, id="no group length"),
        pytest.param(header(EXPLICIT)[:140] + b"\x02\0\0\0" + header(EXPLICIT)[144:], EXPLICIT, id="wrong length"),
        pytest.param(header("")[:132] + element(0x00020010, "", b"1.2.840.10008.1.2\0"), IMPLICIT, id="implicit meta"),
        pytest.param(element(0x00000100, "", b"\x01\0"), IMPLICIT, id="command set"),
        pytest.param(b"II*\0" + header(EXPLICIT)[4:], EXPLICIT, id="also TIFF"),
        pytest.param(header(DEFLATED), DEFLATED, id="deflated"),
        pytest.param(header(""), EXPLICIT, id="no syntax"),
        pytest.param(header(IMPLICIT), EXPLICIT, id="said to be implicit"),
        pytest.param(header(EXPLICIT), IMPLICIT, id="said to be explicit"),
        pytest.param(header(EXPLICIT), BIG, id="said to be little endian"),
        pytest.param(header(BIG), EXPLICIT, id="said to be big endian"),
        pytest.param(header(DEFLATED), EXPLICIT, id="said to be deflated"),
        pytest.param(header(JPEG), EXPLICIT, id="said to be compressed"),
    ],
)
def test_the_data_set_counts_for_more_than_the_header(idle, folder, lead, syntax):
    instance = image()
    (folder / "file").write_bytes(lead + (data := to_bytes(instance, syntax)))
    assert idle.run("import", folder)["stored"] == 1
    assert (idle.contents(), stored_syntaxes(idle)) == ([data], [syntax])
    meta = pydicom.dcmread(idle.files()[0]).file_meta
    assert (meta.MediaStorageSOPClassUID, meta.MediaStorageSOPInstanceUID) == (CT, instance.SOPInstanceUID)


@pytest.mark.parametrize("lead", [b"", header(EXPLICIT)], ids=["no header", "wrong header"])
@pytest.mark.parametrize(
    "name",
    [
        "SC_rgb_jpeg_dcmtk.dcm",
        "JPGExtended.dcm",
        "JPEG-LL.dcm",
        "MR_small_jpeg_ls_lossless.dcm",
        "JPEG2000.dcm",
        "MR_small_RLE.dcm",
    ],
)
def test_compression_is_told_from_the_pixels(idle, folder, name, lead):
    (folder / "file").write_bytes(lead + SPECIMENS[name].data)
    idle.run("import", folder)
    assert stored_syntaxes(idle) == [SPECIMENS[name].syntax]


def test_each_file_that_cannot_be_stored_is_reported_and_the_rest_are_stored(idle, folder):
    good = image()
    whole = save(good, folder / "a-good").read_bytes()
    good.PatientName = "Changed"
    save(good, folder / "b-twin")
    (folder / "cut").write_bytes(save(image(), folder / "cut").read_bytes()[:-9])
    (folder / "cut-early").write_bytes(whole[:170])
    (folder / "no-uid").write_bytes(to_bytes(image(SOPInstanceUID=...), IMPLICIT))
    (folder / "private").write_bytes(header("1.2.840.113619.5.2") + to_bytes(image(), IMPLICIT))
    save(image(SOPClassUID="1.2.840.10008.3.1.2.3.3"), folder / "step")
    report, message = failing(idle, folder)
    assert (report["stored"], "not imported: 6" in message, idle.drafts()) == (1, True, [])
    assert reasons(report["failed"]) == {
        "b-twin": "other content is stored under this SOP Instance UID",
        "cut": "the data set is cut off in (7FE0,0010)",
        "cut-early": "its meta header is damaged or cut off",
        "no-uid": "missing SOPInstanceUID",
        "private": "the archive does not take the transfer syntax 1.2.840.113619.5.2",
        "step": "its SOP class is not one for storage",
    }


def test_clutter_is_reported_and_is_no_failure(idle, folder):
    save(image(), folder / "images/one")
    clutter = {
        "viewer.exe": b"MZ\x90\0" + bytes(range(256)) * 9,
        "autorun.inf": b"[autorun]\r\nopen=viewer.exe\r\n",
        "icon.ico": b"\0\0\x01\0\x01\0\x10\x10" + bytes(300),
        "film.mp4": b"\0\0\0\x18ftypmp42" + bytes(300),
        "table.dat": b"\x08\0\0\0" + bytes(range(200)),
        "._one": b"\0\x05\x16\x07\0\x02\0\0Mac OS X" + bytes(300),
        "zeros": bytes(5000),
        "empty": b"",
        "more.zip": b"PK\x03\x04",
        os.fsdecode(b"lisez-moi-\xe9\x1b.txt"): b"DICM is a prefix",
    }
    for name, content in clutter.items():
        (folder / name).write_bytes(content)
    os.mkfifo(folder / "fifo")
    links = {"loop": "loop", "up": "..", "images/again": ".", "dangling": "nowhere", "to-fifo": "fifo"}
    for name, target in links.items():
        (folder / name).symlink_to(target)
    report = idle.run("import", folder)
    assert (report["stored"], set(reasons(report["skipped"]))) == (1, {*clutter, *links, "fifo"})
    assert "unpack" in reasons(report["skipped"])["more.zip"]
    code, shown, _ = idle.try_run("import", folder)
    assert (code, "\x1b" in shown) == (0, False)
    assert "Skipped viewer.exe: not a DICOM file" in shown
    assert shown.endswith("0 stored, 1 already stored, 16 skipped.\n")


def test_what_cannot_be_read_is_a_failure(idle, folder):
    for name in ("good", "secret", "closed/one"):
        save(image(), folder / name)
    for name in ("secret", "closed"):
        (folder / name).chmod(0)
    powerless = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"]
    command = [*powerless, sys.executable, "-m", "appliance", "--data", idle.data, "--json", "import", folder]
    result = subprocess.run(command, capture_output=True)
    report = json.loads(result.stdout)
    assert (result.returncode, report["stored"]) == (1, 1)
    assert {name for name, why in reasons(report["failed"]).items() if "Permission denied" in why} == {
        "secret",
        "closed",
    }


def test_paths_that_hold_nothing_to_import_are_refused(idle, folder):
    assert "is the disc mounted" in idle.refuse("import", folder)
    assert "does not exist" in idle.refuse("import", folder / "none")
    os.mkfifo(folder / "fifo")
    assert "neither a folder nor a plain file" in idle.refuse("import", folder / "fifo")
    (folder / "notes.txt").write_text("text")
    assert "not a DICOM file" in idle.refuse("import", folder / "notes.txt")
    assert "No study was found" in idle.try_run("import", folder)[1]


def test_nesting_and_count_are_limited(idle, folder, monkeypatch):
    save(image(), folder.joinpath(*"d" * (folders.MAX_DEPTH + 1), "one"))
    assert "nested more than 64" in failing(idle, folder)[0]["failed"][0]["reason"]
    monkeypatch.setattr(folders, "MAX_ENTRIES", 10)
    assert "over 10 files" in idle.refuse("import", folder)


def test_studies_are_listed_and_chosen_by_uid_or_number(idle, disc):
    (disc / "77654033/CR1/6154").unlink()
    first, second, third, *_ = listed = idle.run("import", disc, "--list")["studies"]
    assert (sum(one["files"] for one in listed), idle.files()) == (30, [])
    assert (first["patient_name"], first["modalities"], first["files"]) == ("Doe^Archibald", ["CR"], 2)
    # The missing file belongs to the first.
    assert (
        idle.run("import", disc, "--study", second["uid"], "--study", 3)["stored"] == second["files"] + third["files"]
    )
    assert {one["uid"] for one in idle.run("study", "list")["studies"]} == {second["uid"], third["uid"]}
    assert len(failing(idle, disc, "--study", 1)[0]["failed"]) == 1
    assert "no study 7" in idle.refuse("import", disc, "--study", 7)


class Person(Dialog):
    def __init__(self, *answers):
        self.answers, self.shown, self.counts = list(answers), [], []

    def ask(self, prompt, *, secret=False):
        return self.answers.pop(0)

    def show(self, data):
        self.shown.append(data)

    def progress(self, done, total):
        self.counts.append((done, total))


@pytest.fixture
def at_console(idle, folder, monkeypatch):
    """Runs a command as the console does, with `folder` as the stick that `system` lends."""

    def run(dialog, *words):
        monkeypatch.setattr(
            CommandContext, "ask_system", lambda _, request, path="", **rest: str(folder / path.lstrip("/"))
        )
        context = CommandContext(DataDirectory.open(idle.data), Actor("ward", "tty"), dialog, confined=True)
        return dispatch.execute(context, words)

    return run


def test_the_console_lists_and_asks(idle, disc, at_console):
    with pytest.raises(ApplianceError, match="nothing was imported"):
        at_console(Person("none"), "import", "/")
    report = at_console(person := Person("9", "1, 2"), "import", "/")
    assert "Doe^Archibald" in person.shown[0][0]
    assert "from 1 to 6" in person.shown[1]
    assert (report["stored"], person.counts[-1], len(idle.files())) == (7, (7, 7), 7)
    assert at_console(Person(), "import", "/", "--all")["stored"] == 24


def test_a_link_to_a_file_is_followed_only_off_the_console(idle, folder, at_console):
    (folder / "link").symlink_to(save(image(), folder.parent / "outside"))
    assert at_console(Dialog(), "import", "/")["stored"] == 0
    assert idle.run("import", folder)["stored"] == 1


def test_a_closed_gate_stops_the_import(idle, disc):
    idle.set(min_free_mb=10**9)
    report, message = failing(idle, disc)
    assert (report["stored"], report["not_tried"], "min_free_mb" in message) == (0, 31, True)


def test_a_disk_that_fills_stops_the_import(idle, disk, folder):
    disk.mount()
    idle.set(min_free_mb=40)
    for at, instance in enumerate(series(8, size=1500)):
        save(instance, folder / str(at))
    report, message = failing(idle, folder)
    assert "disk full" in message
    assert 0 < report["stored"] == len(idle.files()) == 8 - report["not_tried"] < 8


def test_the_audit_log_names_no_patient(idle, folder, caplog):
    place = folder / "Phantom^One"
    idle.refuse("import", place)
    save(image(StudyInstanceUID=...), place / "Phantom.dcm")
    failing(idle, place)
    entries = idle.run("audit")
    assert [one["what"] for one in entries] == ["import ..."] * 2
    assert "Phantom" not in json.dumps(entries) + caplog.text


def test_a_file_of_ours_is_held_to_its_checksum(idle, folder):
    idle.run("import", save(image(), folder / "one"))
    content = bytearray(idle.files()[0].read_bytes())
    content[-1] ^= 1
    (folder / "one").write_bytes(content)
    idle.set(duplicates="replace")
    assert reasons(failing(idle, folder)[0]["failed"]) == {"one": "it does not match the checksum in its header"}


def test_a_large_file_is_never_whole_in_memory(idle, folder):
    idle.run("import", save(image(), folder / "small"))
    with (folder / "large").open("wb") as file:
        file.write(to_bytes(image(PixelData=...)) + element(0x7FE00010, "OW", b"", 64 << 20))
        file.truncate(file.seek(0, io.SEEK_END) + (64 << 20))
    tracemalloc.start()
    try:
        assert idle.run("import", folder)["stored"] == 1
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()

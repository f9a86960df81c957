"""What counts as a duplicate although its bytes differ."""

import pytest

from appliance.encoding.dataset.syntaxes import JPEG_LS
from tests.support import dcmtk
from tests.support.objects import BIG, CT, EXPLICIT, IMPLICIT, data_set, data_set_bytes, save, to_bytes
from tests.support.peer import MOVE
from tests.support.phantoms import phantom
from tests.support.volumes import assert_comes_back, flipped, uid_of
from tests.support.waiting import wait_for

DUPLICATE = 0xC111


def send(archive, instance, syntax=EXPLICIT, data=None):
    with archive.peer((CT, [syntax])) as peer:
        return peer.store(instance, data or to_bytes(instance, syntax)).Status


@pytest.mark.parametrize(("program", "syntax"), [(("dcmconv", "+ti", "-e"), IMPLICIT), (("dcmcjpls",), JPEG_LS)])
def test_the_same_content_in_another_syntax_is_stored_already(archive, tmp_path, program, syntax):
    (one,) = archive.store(phantom(ReferencedStudySequence=[data_set(ReferencedSOPInstanceUID="1.2.3")]))
    dcmtk.run(*program, save(one, tmp_path / "first"), tmp_path / "again")
    assert send(archive, one, syntax, data_set_bytes(tmp_path / "again")) == 0
    assert archive.contents() == [to_bytes(one)]


@pytest.mark.parametrize("change", ["pixel", "attribute", "one more attribute", "byte order of the pixels"])
def test_any_other_difference_is_other_content(shared, change):
    (one,) = shared.store(phantom(StudyID="1"))
    if change == "pixel":
        one.PixelData = one.PixelData[:-2] + bytes([one.PixelData[-2] ^ 1, one.PixelData[-1]])
    elif "attribute" in change:
        setattr(one, "StudyID" if change == "attribute" else "ImageComments", "2")
    assert send(shared, one, BIG if "order" in change else IMPLICIT) == DUPLICATE


def test_with_replace_another_syntax_is_a_new_version_but_our_edited_copy_is_not(archive):
    archive.set(duplicates="replace")
    (one,) = archive.store(phantom())
    assert send(archive, one, IMPLICIT) == 0
    archive.run("study", "edit", one.StudyInstanceUID, "StudyID=2")
    (edited,) = archive.get(CT, [IMPLICIT], "STUDY", StudyInstanceUID=one.StudyInstanceUID)[1]
    assert send(archive, one, IMPLICIT, edited) == 0
    assert archive.contents() == [to_bytes(one), to_bytes(one, IMPLICIT)]


def test_a_damaged_copy_does_not_vouch_for_what_comes_in_another_syntax(archive):
    (one,) = archive.store(phantom())
    (path,) = archive.files()
    path.write_bytes(flipped(path.read_bytes()))
    one.PixelData = path.read_bytes()[-len(one.PixelData) :]
    assert send(archive, one, IMPLICIT) == DUPLICATE


def test_what_we_compressed_is_stored_already_unless_our_copy_is_damaged(archive):
    (one,) = archive.store(phantom())
    archive.stop()
    archive.run("compression", "add", "jpeg-ls")
    assert archive.run("compression", "run")["originals_discarded"] == 1
    archive.run("compression", "remove", 1)
    (path,) = archive.start().files()
    assert (send(archive, one), archive.files()) == (0, [path])
    path.write_bytes(flipped(path.read_bytes()))
    assert send(archive, one) == 0
    assert_comes_back(archive, [one])


def test_a_retrieve_that_outlasts_a_file_sends_its_compressed_successor(archive, destination):
    study = archive.store(*(phantom(StudyInstanceUID="1.2.3", SeriesInstanceUID="1.2.3.4") for _ in range(2)))
    archive.set(copy_quiet_s=0)
    first = archive.files()

    def compress_meanwhile(_):
        if len(receiver.received) == 1:
            archive.run("compression", "add", "jpeg-ls")
            wait_for(lambda: archive.run("compression", "run") and not first[1].exists())
        return 0

    receiver = destination(archive, syntaxes=(EXPLICIT,), on_store=compress_meanwhile)
    with archive.peer(MOVE) as peer:
        assert peer.move("DEST", "STUDY", StudyInstanceUID=uid_of(study))[-1].Status == 0
    assert receiver.received == [to_bytes(one) for one in study]

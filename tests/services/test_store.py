import hashlib
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.support.corpus import SPECIMENS
from tests.support.objects import CT, EXPLICIT, IMPLICIT, element, image, new_uid, spliced, to_bytes, undefined_sequence
from tests.support.peer import ECHO, GET
from tests.support.waiting import wait_for

PIXELS = 0x7FE00010


def nested(depth):
    content = b""
    for _ in range(depth):
        content = undefined_sequence(0x0040A730, "SQ", content)
    return content


def stored_and_returned(archive, instance, data, syntax=EXPLICIT):
    with archive.peer((instance.SOPClassUID, [syntax])) as peer:
        response = peer.store(instance, data)
    assert response.Status == 0, response.ErrorComment
    return archive.get(instance.SOPClassUID, [syntax], "IMAGE", SOPInstanceUID=instance.SOPInstanceUID)[1] == [data]


@pytest.mark.parametrize("sop_class", ["1.2.246.352.70.1.70", "1.3.46.670589.2.5.1.1", "1.2.840.10008.5.1.4.1.1.6"])
def test_private_and_retired_classes_are_stored_and_returned(shared, sop_class):
    instance = image(SOPClassUID=sop_class)
    assert stored_and_returned(shared, instance, to_bytes(instance))


def test_an_object_that_belongs_to_no_patient_is_stored_without_inventing_one(archive):
    palette = image(SOPClassUID=uid.ColorPaletteStorage, PatientID=..., StudyInstanceUID=..., SeriesInstanceUID=...)
    assert stored_and_returned(archive, palette, to_bytes(palette))
    assert archive.find("STUDY") == []


@pytest.mark.parametrize("syntax", [uid.MPEG4HP41, uid.HTJ2KLossless])
def test_video_and_htj2k_are_kept_as_they_come(shared, syntax):
    instance = image(NumberOfFrames=25 if syntax == uid.MPEG4HP41 else 1)
    pixels = element(PIXELS, "OB", encapsulate([b"stream"]) + element(0xFFFEE0DD, "", b""), 0xFFFFFFFF)
    assert stored_and_returned(shared, instance, spliced(instance, pixels), syntax)


SLOPPY = {
    "trailing padding": lambda one: spliced(one, element(0xFFFCFFFC, "OB", bytes(10))),
    "two trailing zeros": lambda one: to_bytes(one) + bytes(2),
    "a block of trailing zeros": lambda one: to_bytes(one) + bytes(300_000),
    "pixels two bytes too long": lambda one: spliced(one, element(PIXELS, "OW", bytes(34))),
    "a decimal comma": lambda one: spliced(one, element(0x00201041, "DS", b"1,5 ")),
    "letters as a number": lambda one: spliced(
        one, element(0x00200013, "IS", b"n/a "), element(0x00280008, "IS", b"x ")
    ),
    "an over-long string": lambda one: spliced(one, element(0x00081030, "LO", b"x" * 5000)),
    "a huge comment": lambda one: spliced(one, element(0x00204000, "UT", b"x" * 500_000)),
    "a misspelt character set": lambda one: spliced(one, element(0x00080005, "CS", b"ISO-IR 1OO")),
    "a sequence as LO": lambda one: spliced(one, element(0x00081140, "LO", b"not items ")),
    "a number as text": lambda one: spliced(one, element(0x00280103, "CS", b"NO")),
    "an implicit element": lambda one: spliced(one, element(0x00081030, "", b"HEAD")),
    "junk inside a sequence of known length": lambda one: spliced(one, element(0x00081140, "SQ", b"junkjunkjunk")),
    "elements out of order": lambda one: element(0x00204000, "LT", b"first ") + to_bytes(one),
    "a file meta element": lambda one: element(0x00020013, "SH", b"SENDER") + to_bytes(one),
    "deep nesting": lambda one: spliced(one, nested(64)),
    "no pixel data": lambda one: spliced(one).removesuffix(element(PIXELS, "OW", one.PixelData)),
}


@pytest.mark.parametrize("name", SLOPPY)
def test_what_is_sloppy_but_whole_is_stored_unchanged(shared, name):
    instance = image()
    assert stored_and_returned(shared, instance, SLOPPY[name](instance))
    keys = dict.fromkeys(["StudyDescription", "SliceLocation", "ReferencedImageSequence", "PixelRepresentation"])
    assert len(shared.find("IMAGE", SOPInstanceUID=instance.SOPInstanceUID, **keys)) == 1


@pytest.mark.parametrize("malformed", ["1.2.03.4", "../../escape", "1.2.x; DROP TABLE", "1." + "9" * 90])
def test_malformed_uids_are_stored_and_never_name_a_file(shared, malformed):
    instance = image(SOPInstanceUID=malformed, StudyInstanceUID=malformed)
    assert stored_and_returned(shared, instance, to_bytes(instance))
    assert all(path.stem.isdigit() for path in shared.files())


def test_only_top_level_values_are_indexed(shared):
    instance, inner = image(), new_uid().encode().ljust(64, b"\0")
    private = undefined_sequence(0x00191001, "UN", element(0x0020000E, "", inner))
    assert stored_and_returned(shared, instance, spliced(instance, element(0x00190010, "LO", b"ACME"), private))
    (answer,) = shared.find("SERIES", StudyInstanceUID=instance.StudyInstanceUID, SeriesInstanceUID="")
    assert answer.SeriesInstanceUID == instance.SeriesInstanceUID


NOT_WHOLE = {
    "cut off in the pixels": (0xC001, "cut off in (7FE0,0010)", lambda one: to_bytes(one)[:-6]),
    "cut off in a header": (0xC001, "cut off", lambda one: to_bytes(one)[:-40]),
    "a sequence never closed": (0xC001, "cut off", lambda one: to_bytes(one) + nested(1)[:-8]),
    "a length past the end": (0xC001, "cut off", lambda one: spliced(one, element(0x00091001, "OB", b"", 0xFFFFFFF0))),
    "noise": (0xC001, "cut off", lambda one: random.Random(1).randbytes(500)),
    "nested too deep": (0xC001, "nested more than 64", lambda one: spliced(one, nested(65))),
    "short pixels": (0xC002, "30 bytes, not 32", lambda one: spliced(one, element(PIXELS, "OW", bytes(30)))),
    "empty pixels": (0xC002, "0 bytes, not 32", lambda one: spliced(one, element(PIXELS, "OW", b""))),
    "a missing frame": (0xC002, "not 64", lambda one: spliced(one, element(0x00280008, "IS", b"2 "))),
    "no fragments": (
        0xC002,
        "0 pixel fragments",
        lambda one: spliced(one, element(PIXELS, "OB", element(0xFFFEE0DD, "", b""), 0xFFFFFFFF)),
    ),
    "nothing at all": (0xA907, "missing SOPClassUID", lambda one: b""),
    "no study": (0xA907, "missing StudyInstanceUID", lambda one: spliced(one, element(0x0020000D, "UI", b""))),
    "another instance": (0xA907, "SOPInstanceUID differs", lambda one: to_bytes(image())),
    "another class": (0xA907, "SOPClassUID differs", lambda one: spliced(one, element(0x00080016, "UI", b"1.22"))),
}


@pytest.mark.parametrize("name", NOT_WHOLE)
def test_what_is_not_whole_is_refused_with_the_cause_and_the_association_goes_on(shared, name):
    status, cause, make = NOT_WHOLE[name]
    instance, before = image(), shared.files()
    with shared.peer(CT) as peer:
        response = peer.store(instance, make(instance))
        assert (response.Status, shared.files(), shared.drafts()) == (status, before, [])
        assert cause in response.ErrorComment
        assert f"{instance.SOPInstanceUID} refused with {status:04X}" in shared.log
        assert peer.store(instance).Status == 0


def test_a_refusal_names_the_offending_elements(shared):
    (stored,) = shared.store(image())
    with shared.peer(CT) as peer:
        for instance, cut, status, tags in (
            (image(StudyInstanceUID=..., SeriesInstanceUID=""), None, 0xA907, [0x0020000D, 0x0020000E]),
            (image(Rows=5), None, 0xC002, 0x7FE00010),
            (image(), -2, 0xC001, 0x7FE00010),
            (image(SOPInstanceUID=stored.SOPInstanceUID), None, 0xC111, 0x00080018),
        ):
            response = peer.store(instance, to_bytes(instance)[:cut])
            assert (response.Status, response.OffendingElement) == (status, tags)


def test_a_class_that_was_not_negotiated_is_refused(shared):
    with shared.peer(CT, ECHO) as peer:
        assert peer.store(image(SOPClassUID=uid.MRImageStorage), context_id=1).Status == 0xC006
        assert peer.store(image(), context_id=3).Status == 0xC006


def test_a_uid_that_does_not_fit_the_file_header_is_refused(shared):
    with shared.peer(CT) as peer:
        assert peer.store(image(SOPInstanceUID="1" * 2000)).Status == 0xA704


def test_full_validation_names_what_is_missing_and_passes_real_files(archive):
    archive.set(full_validation="on")
    with archive.peer(CT) as peer:
        response = peer.store(image())
    assert response.Status == 0xA907
    assert "FrameOfReferenceUID" in response.ErrorComment
    for name, status in {
        "CT_small.dcm": 0,
        "MR_small.dcm": 0,
        "test-SR.dcm": 0,
        "rtplan.dcm": 0,
        "chrJapMulti.dcm": 0xA907,
    }.items():
        specimen = SPECIMENS[name]
        with archive.peer((specimen.SOPClassUID, [specimen.syntax])) as peer:
            assert peer.store(specimen, specimen.data).Status == status, archive.log


def test_the_same_instance_on_several_associations_at_once_is_one_copy(archive):
    instances = [image(size=128) for _ in range(10)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: archive.store(*instances), range(8)))
    assert sorted(archive.contents()) == sorted(map(to_bytes, instances))
    assert archive.drafts() == []


def test_other_content_under_a_stored_uid_is_rejected_or_replaces_and_keeps_the_earlier(archive):
    (first,) = archive.store(image(PatientID="WRONG"))
    second = image(SOPInstanceUID=first.SOPInstanceUID, PatientID="RIGHT")
    with archive.peer(CT) as peer:
        assert peer.store(second).Status == 0xC111
        assert archive.contents() == [to_bytes(first)]
        archive.set(duplicates="replace")
        assert peer.store(second).Status == 0
    for _ in ("as stored", "after reindex"):
        assert archive.contents() == [to_bytes(first), to_bytes(second)]
        assert [answer.PatientID for answer in archive.find("STUDY", PatientID="")] == ["RIGHT"]
        assert archive.get(CT, [EXPLICIT], "IMAGE", SOPInstanceUID=first.SOPInstanceUID)[1] == [to_bytes(second)]
        assert archive.run("verify")["files"] == 2
        archive.run("reindex")


@pytest.mark.parametrize(
    "damage", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-1] + b"!")]
)
def test_sending_again_repairs_a_damaged_copy_instead_of_trusting_it(archive, damage):
    (instance,) = archive.store(image())
    damage(archive.files()[0])
    archive.store(instance)
    assert archive.contents() == [to_bytes(instance)]
    assert archive.run("verify") == {"files": 1, "problems": []}


def test_a_sender_that_goes_in_the_middle_leaves_nothing(archive):
    peer, instance = archive.peer(CT), image(size=256)
    peer.send_data(peer.begin_store(instance), to_bytes(instance)[:70_000], last=False)
    wait_for(archive.drafts)
    peer.close()
    archive.wait_for_log("the peer closed the connection")
    assert (archive.drafts(), archive.files(), archive.find("STUDY")) == ([], [], [])


def test_a_3_gb_object_passes_through_a_process_that_may_use_a_tenth_of_that(idle):
    idle.run("station", "add", "*", "127.0.0.1")
    idle.start(prefix=["prlimit", "--data=300000000"])
    frames, frame = 1450, random.Random(0).randbytes(2 * 1024 * 1024)
    instance = image(Rows=1024, Columns=1024, NumberOfFrames=frames, PixelData=...)
    head = to_bytes(instance, IMPLICIT) + element(PIXELS, "", b"", frames * len(frame))
    sent, returned = hashlib.sha256(head), hashlib.sha256()
    try:
        with idle.peer((CT, [IMPLICIT])) as peer:
            peer.send_data(peer.begin_store(instance), head, last=False)
            for number in range(frames):
                peer.send_data(1, frame, last=number == frames - 1, step=len(frame))
                sent.update(frame)
            assert peer.read_message().Status == 0
        with idle.peer(GET, (CT, [IMPLICIT]), roles={CT: (0, 1)}, max_pdu=0) as peer:
            peer.sink = returned.update
            assert peer.get("IMAGE", SOPInstanceUID=instance.SOPInstanceUID)[-1].Status == 0
    finally:
        for path in idle.files():
            path.unlink()
    assert returned.digest() == sent.digest()

import itertools

import numpy as np
import pydicom
import pytest

from appliance.encoding.dataset.syntaxes import EXTENDED, J2K, J2K_LOSSLESS, JPEG_LS, SV1
from tests.support.fork_server import Fork
from tests.support.objects import CT, EXPLICIT, from_bytes, image, new_uid, save, to_bytes
from tests.support.phantoms import phantom, pixels
from tests.support.volumes import assert_comes_back, availability, flipped, migrate, uid_of
from tests.support.waiting import wait_for

NOTHING = dict.fromkeys(("compressed", "lossy_copies", "left_alone", "postponed", "originals_discarded"), 0)
# `mortal` counts the steps of jobs, so the command's thread passes for one.


def study(count=1, **values):
    return [phantom(StudyInstanceUID=uid, SeriesInstanceUID=f"{uid}.1", **values) for uid in [new_uid()] * count]


def take_in(archive, instances, syntax=EXPLICIT):
    folder = archive.data.parent / new_uid()
    for at, instance in enumerate(instances):
        save(instance, folder / str(at), syntax)
    archive.run("import", folder)
    return instances


def stored(archive):
    return [pydicom.dcmread(path) for path in archive.files()]


def syntaxes(archive):
    return [one.file_meta.TransferSyntaxUID for one in stored(archive)]


def run(archive, *uid):
    return {key: count for key, count in archive.run("compression", "run", *uid).items() if count}


def assert_sound(archive):
    assert archive.run("verify")["problems"] == archive.run("reindex")["problems"] == archive.run("damage") == []


def test_the_service_compresses_old_and_new_images_and_gives_them_back_as_they_came(archive, destination):
    archive.set(copy_quiet_s=0)
    old = archive.store(*study(2))
    peer = destination(archive)
    archive.run("route", "add", "DEST", "--when", f"StudyInstanceUID={uid_of(old)}")
    archive.run("compression", "add", "jpeg-ls", "--when", "Modality=CT")
    new, _ = archive.store(*study(signed=True, frames=2)), archive.store(phantom(Modality="MR"))
    wait_for(lambda: archive.query_index("SELECT last_file FROM totals") == [(7,)])
    wait_for(lambda: len(archive.files()) == 4)
    assert sorted(syntaxes(archive)) == [EXPLICIT, JPEG_LS, JPEG_LS, JPEG_LS]
    assert {one.file_meta.SourceApplicationEntityTitle for one in stored(archive)} == {"MODALITY"}
    assert_sound(archive)
    assert_comes_back(archive, old)
    assert_comes_back(archive, new)
    assert peer.received == archive.run("job", "list") == []


def test_a_rule_waits_for_its_period_and_a_run_keeps_to_its_study(idle):
    first, _ = take_in(idle, study()), take_in(idle, study())
    idle.run("compression", "add", "jpeg-2000", "--after", "30d")
    assert idle.run("compression", "run") == NOTHING
    idle.query_index("UPDATE instances SET received = '20200101000000.000000+0000'")
    assert idle.run("compression", "status")["waiting"] == 2
    assert run(idle, uid_of(first)) == {"compressed": 1, "originals_discarded": 1}
    assert syntaxes(idle) == [EXPLICIT, J2K_LOSSLESS]
    assert stored(idle)[1].SOPInstanceUID == first[0].SOPInstanceUID


def test_what_is_left_alone_is_tried_once_and_the_next_rule_gets_its_turn(idle):
    overlaid = phantom(PixelData=(pixels() | 0x8000).tobytes())
    take_in(idle, [image(size=32), phantom(LossyImageCompression="01"), image(PixelData=..., Rows=...)])
    video = phantom(PixelData=pydicom.encaps.encapsulate([bytes(4096)]))
    take_in(idle, [video], pydicom.uid.MPEG2MPML)
    before = idle.contents()
    take_in(idle, [overlaid])
    idle.run("compression", "add", "jpeg-2000")
    idle.run("compression", "add", "jpeg-lossless")
    assert run(idle) == {"compressed": 1, "left_alone": 5, "originals_discarded": 1}
    assert (idle.contents()[:4], syntaxes(idle)[4:]) == (before, [SV1])
    assert_sound(idle)
    assert run(idle) == {}
    status = idle.run("compression", "status")
    assert {one["reason"] for one in status["left_alone"]} == {
        "it does not shrink",
        "it has been through lossy compression",
    }
    assert "it does not shrink" in idle.try_run("compression", "status")[1]


def test_a_lossy_rule_leaves_video_and_what_has_been_lossy_alone(idle):
    take_in(idle, [phantom(LossyImageCompression="01")])
    take_in(idle, [phantom(PixelData=pydicom.encaps.encapsulate([bytes(4096)]))], pydicom.uid.MPEG2MPML)
    before = idle.contents()
    idle.run("compression", "add", "jpeg-lossy", "--quality", "80")
    assert (run(idle), idle.contents()) == ({"left_alone": 1}, before)
    (left,) = idle.run("compression", "status")["left_alone"]  # The video is not even tried.
    assert left["reason"] == "it has been through lossy compression"


def test_a_lossy_rule_adds_one_derived_series_even_if_the_index_is_lost(idle):
    originals = take_in(idle, study(2))
    idle.run("compression", "add", "jpeg-ls")
    idle.run("compression", "add", "jpeg-lossy", "--quality", "80")
    assert run(idle) == {"compressed": 2, "lossy_copies": 2, "originals_discarded": 2}
    for path in idle.partition.glob("index.sqlite*"):
        path.unlink()
    run(idle)
    assert syntaxes(idle) == [EXTENDED, JPEG_LS] * 2
    derived, kept = stored(idle)[::2], stored(idle)[1::2]
    assert all(np.array_equal(one.pixel_array, pixels()) for one in kept)
    assert {one.SourceImageSequence[0].ReferencedSOPInstanceUID for one in derived} == {
        one.SOPInstanceUID for one in originals
    }
    assert len({one.SOPInstanceUID for one in derived + kept}) == 4
    assert derived[0].SeriesInstanceUID == derived[1].SeriesInstanceUID != originals[0].SeriesInstanceUID
    assert derived[0].StudyInstanceUID == uid_of(originals)


def test_a_lossy_result_can_keep_the_uid_and_its_original_stays_as_an_earlier_version(archive):
    archive.set(lossy_keeps_uid="on")
    original = archive.store(*study())
    archive.run("compression", "add", "jpeg-2000-lossy", "--ratio", "5")
    archive.run("compression", "add", "jpeg-ls")
    assert run(archive) == {"compressed": 1}
    assert_sound(archive)
    assert run(archive) == {}
    assert (archive.contents()[0], syntaxes(archive)) == (to_bytes(original[0]), [EXPLICIT, J2K])
    (received,) = archive.get(CT, [J2K], "STUDY", StudyInstanceUID=uid_of(original))[1]
    result = from_bytes(received, J2K)
    assert (result.SOPInstanceUID, result.LossyImageCompression) == (original[0].SOPInstanceUID, "01")
    assert "SourceImageSequence" not in result


def test_a_version_that_a_sender_replaced_is_not_discarded(idle):
    idle.set(duplicates="replace")
    (first,) = take_in(idle, study())
    second = from_bytes(to_bytes(first))
    second.ImageComments = "Again"
    take_in(idle, [second])
    idle.run("compression", "add", "jpeg-ls")
    assert run(idle) == {"compressed": 1, "originals_discarded": 1}
    assert (idle.contents()[0], syntaxes(idle)) == (to_bytes(first), [EXPLICIT, JPEG_LS])


def test_a_correction_holds_for_the_compressed_image_and_for_its_lossy_copy(archive):
    original = archive.store(*study())
    archive.run("study", "edit", uid_of(original), "PatientName=Right^Name")
    for method in ("jpeg-ls", "jpeg-lossy"):
        archive.run("compression", "add", method)
    assert run(archive) == {"compressed": 1, "lossy_copies": 1, "originals_discarded": 1}
    assert_sound(archive)
    assert [one.PatientName for one in stored(archive)] == [original[0].PatientName] * 2
    received = archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=uid_of(original))[1]
    assert [from_bytes(data).PatientName for data in received] == ["Right^Name"] * 2


def test_an_original_stays_while_a_job_needs_it_and_if_its_result_is_damaged(idle):
    original = take_in(idle, study())
    idle.run("station", "add", "DEST", "127.0.0.1", 104)
    idle.run("study", "send", uid_of(original), "DEST")
    idle.run("compression", "add", "jpeg-ls")
    assert run(idle) == {"compressed": 1}
    idle.query_index("DELETE FROM jobs")
    result = idle.files()[1]
    result.write_bytes(flipped(result.read_bytes()))
    assert run(idle) == {}
    assert idle.contents()[0] == to_bytes(original[0])
    assert len(idle.run("damage")) == idle.run("compression", "status")["originals_to_discard"] == 1


def test_an_original_on_a_volume_goes_once_its_result_is_there_and_nothing_is_recalled(idle, folder):
    folder.add_to(idle)
    idle.run("station", "add", "*", "127.0.0.1")
    idle.set(high_water_percent=100, copy_quiet_s=0)
    online, away = take_in(idle, study()), take_in(idle, study())
    migrate(idle, online)
    migrate(idle, online, "online")
    migrate(idle, away)
    idle.run("compression", "add", "jpeg-lossless")
    folder.take_away()
    assert run(idle) == {"postponed": 1}
    folder.bring_back()
    assert run(idle) == {"compressed": 1}
    assert syntaxes(idle) == [EXPLICIT, SV1]
    idle.start()
    wait_for(lambda: len(idle.files()) == 1 and len(folder.paths()) == 2)
    assert (folder.has(online[0]), folder.has(away[0]), availability(idle, away)) == (False, True, "NEARLINE")
    assert_sound(idle)
    migrate(idle, online)
    assert_comes_back(idle, online)


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("method", "ends_as", "order"),
    [
        ("jpeg-ls", [JPEG_LS], "fsync rename fsync commit commit unlink fsync commit"),
        ("jpeg-lossy", [EXPLICIT, EXTENDED], "fsync rename fsync commit commit"),
    ],
)
def test_a_kill_at_each_step_loses_nothing_and_the_work_is_finished(idle, tmp_path, method, ends_as, order):
    idle.run("compression", "add", method)
    fuse = tmp_path / "fuse"
    for count in itertools.count(1):
        (original,) = take_in(idle, study())
        fuse.with_suffix(".steps").unlink(missing_ok=True)
        fuse.write_text(str(count))
        command = ["tests.support.mortal", "--data", idle.data, "compression", "run"]
        code = Fork(*command, env={"KILL_AFTER": str(fuse), "KILL_THREADS": "MainThread job- volume"}).wait()
        if code == 0:
            break
        assert code == -9
        assert idle.run("verify")["problems"] == []
        run(idle)
        assert syntaxes(idle) == ends_as * count
        kept = next(one for one in stored(idle) if one.SOPInstanceUID == original.SOPInstanceUID)
        assert np.array_equal(kept.pixel_array, pixels())
    assert order in " ".join(fuse.with_suffix(".steps").read_text().split())
    assert_sound(idle)


@pytest.mark.parametrize(
    ("taken", "sent_as"),
    [([SV1], SV1), ([SV1, EXPLICIT], EXPLICIT), ([SV1, EXPLICIT, J2K_LOSSLESS], J2K_LOSSLESS)],
)
def test_jpeg_2000_goes_as_lossless_jpeg_to_a_peer_that_takes_nothing_else(shared, destination, taken, sent_as):
    (original,) = instances = study(signed=True, frames=2)
    original.file_meta = from_bytes(b"").file_meta
    original.compress(J2K_LOSSLESS, generate_instance_uid=False)
    take_in(shared, instances, J2K_LOSSLESS)
    peer = destination(shared, syntaxes=taken)
    shared.run("study", "send", uid_of(instances), "DEST")
    wait_for(lambda: peer.syntaxes)
    assert peer.syntaxes == [sent_as]
    (got,) = shared.get(CT, [sent_as], "STUDY", StudyInstanceUID=uid_of(instances))[1]
    assert got == peer.received[0]
    assert np.array_equal(from_bytes(got, sent_as).pixel_array, pixels(signed=True, frames=2))


def test_the_private_syntaxes_of_imagebroker_are_refused(shared):
    private = [f"1.2.276.0.33.{number}" for number in range(1, 7)]
    with shared.peer(*((CT, [one]) for one in private), (CT, [*private, EXPLICIT])) as peer:
        assert peer.results == [4] * 6 + [0]
        assert peer.store(image()).Status == 0


def test_rules_are_listed_and_removed_and_what_cannot_be_meant_is_refused(idle):
    assert "there is no rule" in idle.refuse("compression", "run")
    for words, complaint in (
        ("zip", "expected one of jpeg-lossless"),
        ("jpeg-ls --quality 80", "--quality is for jpeg-lossy"),
        ("jpeg-lossy --quality 5", "from 50 to 100"),
        ("jpeg-ls --after forever", "such as 30d"),
        ("jpeg-ls --when KVP=120", "extra_query_keys"),
        ("jpeg-ls --when StudyDate=soon", "not a valid date"),
    ):
        assert complaint in idle.refuse("compression", "add", *words.split())
    rule = idle.run("compression", "add", "JPEG-2000-lossy", "--after", "2 years", "--when", "Modality=US")
    assert (rule["method"], rule["ratio"], rule["after"]) == ("jpeg-2000-lossy", 10, "2y")
    assert idle.run("compression", "list") == [rule]
    assert "there is no study 1.2" in idle.refuse("compression", "run", "1.2")
    idle.run("compression", "remove", rule["id"])
    assert idle.run("compression", "list") == []

"""The query keys that tell where a study is."""

import json
import struct
import uuid

import pytest

from appliance.archive.search.computed import COMPUTED, PRIVATE
from tests.support.objects import EXPLICIT, IMPLICIT, data_set, image, series
from tests.support.peer import FIND, PATIENT_FIND
from tests.support.volumes import assert_comes_back, migrate, uid_of
from tests.support.waiting import wait_for

ARM, EA = "1.2.840.113708.794.1.1.2.0", "Applicare/RadStore/Version 1.0"


def private(archive, level, instance, creator, vrs, syntax=EXPLICIT):
    """The values of these elements, asked for in an unusual block."""
    group, identifier = 0x0087 if creator == ARM else 0x3113, data_set()
    identifier.add_new((group, 0x47), "LO", creator)
    for number, vr in vrs.items():
        identifier.add_new((group, 0x4700 + number), vr, None)
    key = {"STUDY": "StudyInstanceUID", "IMAGE": "SOPInstanceUID"}[level]
    with archive.peer((FIND, [syntax])) as peer:
        pending, final = peer.find(level, identifier, **{key: instance.get(key)})
    assert (pending.Status, final.Status) == (0xFF00, 0)
    found = [pending.identifier.get_item((group, 0x4700 + number)).value or b"" for number in vrs]
    return [
        struct.unpack("<l", one)[0] if vr == "SL" else one.decode().strip()
        for one, vr in zip(found, vrs.values(), strict=True)
    ]


def test_each_level_answers_for_its_least_available_instance(archive, folder):
    folder.add_to(archive, "--offline")
    (away,) = archive.store(image())
    migrate(archive, [away])
    archive.store(image(StudyInstanceUID=away.StudyInstanceUID), image())
    file_set = ("NEAR", f"2.25.{uuid.UUID(json.loads(folder.read('label.json'))['id']).int}")
    online = ("ONLINE", "", "")

    def answers(level, wanted=""):
        keys = {"InstanceAvailability": wanted, "StorageMediaFileSetID": "", "StorageMediaFileSetUID": ""}
        return [tuple(map(one.get, keys)) for one in archive.find(level, PATIENT_FIND, **keys)]

    for there in (("NEARLINE", "", ""), ("OFFLINE", *file_set)):
        assert answers("PATIENT") == [there]
        assert answers("STUDY") == [online, there]
        assert answers("SERIES") == answers("IMAGE") == [online, there, online]
        assert (answers("STUDY", there[0]), answers("IMAGE", "ONLINE")) == ([there], [online, online])
        if there[0] == "NEARLINE":
            folder.take_away()
    assert archive.run("study", "show", away.StudyInstanceUID)["volume_needed"] == "NEAR"


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_arm_keys_follow_a_study_through_the_tiers(archive, folder, syntax):
    folder.add_to(archive, "--tape")
    study = archive.store(*series(2, size=512))

    def keys():
        at_study = private(archive, "STUDY", study[0], ARM, {0x20: "CS", 0x40: "DS", 0x50: "IS"}, syntax)
        return at_study + private(archive, "IMAGE", study[0], ARM, {0x10: "CS", 0x20: "CS"}, syntax)

    assert keys() == ["ONLINE", "1.002", "0", "DISK", "ONLINE"]
    migrate(archive, study)
    assert archive.query_index("SELECT wait_s != 0.1 AND bytes_per_s != 50e6 FROM volumes WHERE id != ''") == [(1,)]
    archive.query_index("UPDATE volumes SET wait_s = 20, bytes_per_s = 100000")
    assert keys() == ["NEARLINE", "1.002", "51", "DLT", "NEARLINE"]
    folder.take_away()
    assert keys() == ["OFFLINE", "1.002", "-1", "DLT", "OFFLINE"]


def test_ea_keys_give_state_place_ids_and_last_use(archive, folder):
    folder.add_to(archive)
    archive.store(image())
    study = archive.store(*series(2))

    def keys(**vrs):
        return private(archive, "IMAGE", study[1], EA, {int(number[1:], 16): vr for number, vr in vrs.items()})

    assert keys(x02="SL", x03="SL", x04="SL") == [2, 2, 3]
    state, storage, place = keys(x12="LO", x17="LO", x23="ST")
    assert (state, storage, archive.partition / place) == ("1", "", archive.file_of(study[1]))
    archive.set(min_free_mb=10**7)
    assert keys(x12="LO") == ["2"]
    archive.run("study", "pin", uid_of(study))
    assert keys(x12="LO") == ["3"]
    archive.run("study", "unpin", uid_of(study))
    archive.set(min_free_mb=1)
    migrate(archive, study)
    assert keys(x12="LO", x17="LO", x23="ST") == ["5", "NEAR", f"NEAR:{folder.path_of(study[1])}"]
    archive.query_index(f"UPDATE stock SET used = 86400 WHERE study = '{uid_of(study)}'")
    assert private(archive, "STUDY", study[0], EA, {0x14: "DT"}) == keys(x14="DT") == ["19700102000000+0000"]
    assert_comes_back(archive, study)
    wait_for(lambda: not keys(x14="DT")[0].startswith("1970"))
    state, used, stored = keys(x12="LO", x14="DT", x13="DT")
    assert (state, used[:14] >= stored[:14]) == ("4", True)


def test_an_icon_is_rendered_on_request_and_stays_when_the_image_has_left(archive, folder):
    ramp = b"".join(struct.pack("<H", 8 * column) for _ in range(128) for column in range(128))
    study = archive.store(image(128, PixelData=ramp, WindowCenter=512, WindowWidth=1024))

    def icon():
        (answer,) = archive.find("IMAGE", SOPInstanceUID="", IconImageSequence=[data_set()])
        return answer.IconImageSequence[0]

    rendered = icon()
    assert (rendered.Rows, rendered.BitsAllocated, rendered.PhotometricInterpretation) == (64, 8, "MONOCHROME2")
    assert all(abs(value - 4 * column) <= 2 for column, value in enumerate(rendered.PixelData[:64]))
    folder.add_to(archive)
    migrate(archive, study)
    folder.take_away()
    archive.stop()
    archive.start()
    assert icon() == rendered


def test_no_key_takes_more_steps_when_other_studies_have_left(archive, folder):
    folder.add_to(archive)
    migrate(archive, archive.store(*series(2)))
    archive.stop()
    every = [*COMPUTED.values(), *(key.by_level for key in PRIVATE.values())]

    def steps():
        taken = []
        with archive.context().storage() as storage, storage.reading() as db:
            db.set_progress_handler(lambda: taken.append(1), 1)
            for compute in (compute for some in every for compute in some.values()):
                compute(db, 1)
        return len(taken)

    before = steps()
    numbers = "WITH RECURSIVE n(i) AS (SELECT 10 UNION SELECT i + 1 FROM n WHERE i < 5000)"
    archive.query_index(f"INSERT INTO away {numbers} SELECT i, 0 FROM n")
    archive.query_index(f"INSERT INTO copies {numbers} SELECT i, (SELECT volume FROM copies), i FROM n")
    assert steps() < 1.1 * before

from datetime import date, timedelta

import pytest

from appliance.archive.search.priors import months_before
from tests.support.objects import CT, EXPLICIT, IMPLICIT, data_set, from_bytes, image
from tests.support.peer import PATIENT_GET

DAYS_AGO = {"1.1": ("CT", 3), "1.2": ("MR", 50), "1.3": ("CT", 200), "1.4": ("MR", 900), "1.5": ("CT", 2000)}


def study(uid):
    modality, days = DAYS_AGO[uid]
    return image(StudyInstanceUID=uid, Modality=modality, StudyDate=f"{date.today() - timedelta(days):%Y%m%d}")


def retrieved(archive, syntax=EXPLICIT, excluded=(), keys=None, **numbers):
    identifier = data_set(PatientID="P1", **keys or {})
    identifier.add_new(0x09070010, "LO", "ANOTHER MAKER")
    identifier.add_new(0x09071021, "US", 1)
    block = identifier.private_block(0x0907, "GEIIS PACS", create=True)
    for name, number in numbers.items():
        block.add_new({"algorithm": 0x21, "newest": 0x22, "oldest": 0x23, "months": 0x24}[name], "US", number)
    block.add_new(0x31, "UI", list(excluded))
    with archive.peer((PATIENT_GET, [syntax]), (CT, [EXPLICIT]), roles={CT: (0, 1)}) as peer:
        peer.request(0x10, "PATIENT", {}, identifier)
        return peer.responses()[-1].Status, sorted(from_bytes(one).StudyInstanceUID[2:] for one in peer.received)


@pytest.fixture(scope="module")
def patient(shared):
    shared.store(*map(study, DAYS_AGO))
    return shared


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ({"algorithm": 0, "newest": 1}, "12345"),
        ({"excluded": ["1.1", "1.4"]}, "235"),
        ({"algorithm": 1, "months": 2}, "12"),
        ({"algorithm": 1, "months": 49}, "1234"),  # In implicit VR, the byte of the digit 1.
        ({"algorithm": 1, "months": 0}, ""),
        ({"algorithm": 2, "newest": 2, "oldest": 1}, "125"),
        ({"algorithm": 2, "newest": 1, "excluded": ["1.1"]}, "2"),
        ({"algorithm": 3, "newest": 1, "oldest": 1}, "1245"),
        ({"algorithm": 3, "newest": 2, "keys": {"ModalitiesInStudy": "CT"}}, "13"),
    ],
)
def test_a_patient_level_retrieve_takes_the_studies_that_its_private_keys_choose(patient, syntax, asked, expected):
    assert retrieved(patient, syntax, **asked) == (0, list(expected))


def test_an_unknown_algorithm_is_refused(patient):
    assert retrieved(patient, algorithm=4) == (0xA900, [])


def test_the_choice_is_made_among_the_studies_of_all_archives(archive, neighbour):
    neighbour.join(archive, "--forward-moves")
    archive.store(study("1.1"), study("1.3"))
    neighbour.store(study("1.2"), study("1.4"), study("1.5"))
    assert retrieved(archive, algorithm=2, newest=2, oldest=1) == (0, list("125"))


def test_months_go_back_to_the_same_day_or_to_the_last():
    assert [months_before(date(2024, 3, 31), months) for months in (1, 3, 13, 65535)] == [
        date(2024, 2, 29),
        date(2023, 12, 31),
        date(2023, 2, 28),
        date(1, 1, 31),
    ]

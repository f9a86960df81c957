import random
from datetime import date, timedelta

import pytest

from appliance.jobs.migrator.listing import Lister, PatientLister
from appliance.jobs.migrator.slices import Slice
from appliance.wire.conversation import BrokenError
from tests.support.old_archive import Matcher

CAPS = {
    "silent": {},
    "failure": {"cap_status": 0xA700},
    "cancel": {"cap_status": 0xFE00},
    "refusal": {"cap_status": 0xC000, "gives_nothing_if_capped": True},
}


def row(number, day="20200101", time="120000", patient=None):
    patient = f"P{number}" if patient is None else patient
    return {"StudyInstanceUID": f"1.{number}", "StudyDate": day, "StudyTime": time, "PatientID": patient}


class Listing:
    def __init__(self, rows, matcher, most_queries=5000, kind=Lister):
        self.missing, self.doubts, self.queries = {one["StudyInstanceUID"] for one in rows}, [], 0

        def ask(level, keys, take):
            self.queries += 1
            assert self.queries <= most_queries
            if kind is PatientLister and level == "STUDY":
                assert keys["PatientID"].strip("*") == keys["PatientID"] != ""
            patients = [{"PatientID": one} for one in dict.fromkeys(one["PatientID"] for one in rows)]
            answers, status = matcher.answer(patients if level == "PATIENT" else rows, keys)
            for answer in answers:
                take(answer)
            return status

        lister, stack = kind(ask, Slice()), [Slice()]
        while stack:
            division = lister.examine(Slice.load(stack.pop().dump()), lambda study: self.missing.discard(study.uid))
            stack += division.parts
            self.doubts += [division] if division.doubt else []


@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize("seed", range(12))
def test_every_study_is_found_whatever_its_date_and_the_cap(seed, cap):
    dice = random.Random(seed)
    days = [f"{date(1995, 1, 1) + timedelta(dice.randrange(12_000)):%Y%m%d}" for _ in range(dice.choice([1, 3, 40]))]
    times = [
        f"{dice.randrange(24):02}{dice.randrange(60):02}{dice.randrange(60):02}" for _ in range(dice.randint(1, 30))
    ]
    rows = [
        row(
            number,
            dice.choice(days if dice.random() < 0.85 else ["", "junk", "00000000", "20201350", "18991230"]),
            dice.choice(times if dice.random() < 0.85 else ["", "25", "noon", "0930", "235959.5"]),
            dice.choice(["", "0", "ab", "AB-", "x_", "A B"]) + str(number),
        )
        for number in range(dice.randint(0, 70))
    ]
    quirks = {"ignores_case": dice.random() < 0.5, "has_sql_wildcards": dice.random() < 0.5 and cap != "refusal"}
    listing = Listing(rows, Matcher(dice.randint(2, 25), **CAPS[cap], **quirks), most_queries=30_000)
    assert (listing.missing, listing.doubts) == (set(), [])


def test_an_answer_is_whole_at_the_size_at_which_the_source_says_when_it_cuts():
    rows = [row(number, f"2020010{number // 3 + 1}", patient=str(number // 3)) for number in range(9)]
    listing = Listing(rows, Matcher(3, 0xA700), most_queries=110)
    assert (listing.missing, listing.doubts) == (set(), [])


@pytest.mark.parametrize("ignored", ["StudyDate", "StudyTime"])
def test_a_key_that_the_source_ignores_is_left_out(ignored):
    rows = [row(number, f"2020010{number % 2 + 1}", f"12{number:02}00") for number in range(30)]
    listing = Listing(rows, Matcher(5, ignored=(ignored,)), most_queries=1500)
    assert (listing.missing, listing.doubts) == (set(), [])


def test_a_day_that_no_key_divides_is_reported():
    rows = [row(number, time=f"12{number:02}00") for number in range(8)]
    listing = Listing(rows, Matcher(5, ignored=("StudyTime", "PatientID")), most_queries=20)
    assert len(listing.missing) == 3
    assert listing.doubts[-1].is_certain
    assert "does not match by Patient ID or Study Time" in listing.doubts[-1].doubt


def test_a_source_that_ignores_case_costs_no_query_for_each_spelling():
    rows = [row(number, "", "", f"patientnumber{number}") for number in range(12)]
    listing = Listing(rows, Matcher(5, ignores_case=True, has_sql_wildcards=True), most_queries=4000)
    assert (listing.missing, listing.doubts) == (set(), [])


def test_undated_studies_that_match_every_date_do_not_split_the_calendar_into_days():
    rows = [row(number, "" if number < 10 else f"202001{number}") for number in range(20)]
    assert not Listing(rows, Matcher(5, empty_matches_all=True), most_queries=2000).missing


def test_studies_with_neither_date_nor_id_behind_a_cap_are_reported():
    listing = Listing([row(number, "", "", "") for number in range(8)], Matcher(5, 0xA700), most_queries=200)
    assert "cannot be asked for" in listing.doubts[0].doubt


def test_a_source_whose_every_query_fails_is_not_divided():
    with pytest.raises(BrokenError, match="fail with C000"):
        Lister(lambda level, keys, take: 0xC000, Slice()).examine(Slice(), print)


@pytest.mark.parametrize("cap", CAPS)
def test_without_study_root_every_study_is_found_behind_a_cap_on_patients_and_on_studies(cap):
    rows = [row(number, patient=f"P{number // 2}") for number in range(60)]
    rows += [row(100 + day, day=f"202002{day:02}", patient="OFTEN") for day in range(1, 13)]
    listing = Listing(rows, Matcher(cap=5, **CAPS[cap]), kind=PatientLister)
    assert (listing.missing, [one.doubt for one in listing.doubts if one.is_certain]) == (set(), [])


@pytest.mark.parametrize(
    ("patient", "matcher"), [("", Matcher()), ("P?", Matcher()), ("P9", Matcher(cap=3, ignored=("PatientID",)))]
)
def test_without_study_root_patients_who_cannot_be_asked_for_are_told_of(patient, matcher):
    listing = Listing([row(1), row(2), row(3), row(4, patient=patient)], matcher, kind=PatientLister)
    assert any(one.is_certain for one in listing.doubts)

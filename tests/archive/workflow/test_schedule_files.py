import csv
import io
import random

import pytest

from appliance.archive.workflow import schedule_cells
from appliance.archive.workflow.schedule_cells import DateOrder
from appliance.archive.workflow.schedule_files import read
from appliance.archive.workflow.worklist import STEPS
from appliance.errors import ApplianceError
from tests.support.objects import EXPLICIT, IMPLICIT, data_set, to_bytes

HEADINGS = [
    "PatientID",
    "PatientName",
    "PatientBirthDate",
    "Modality",
    "ScheduledProcedureStepStartDate",
    "PatientWeight",
]
ROWS = [
    ["007", "Müller^Zoë", "19610213", "CT", "20261221", "61.5"],
    ["0815", "O'Neil^Al", "20010102", "MR", "20261201", "80"],
]
CLEAN = "".join(",".join(row) + "\n" for row in (HEADINGS, *ROWS))
DATES = [
    "{y}{m}{d}",
    "{y}-{m}-{d}",
    "{y}/{m}/{d}",
    "{d}.{m}.{y}",
    "{d}/{m}/{y}",
    "{m}/{d}/{y}",
    "{d}-{name}-{y}",
    "{name} {d}, {y}",
]


def test_a_clean_table():
    step = {"Modality": "CT", "ScheduledProcedureStepStartDate": "20261221"}
    order = {"PatientID": "007", "PatientName": "Müller^Zoë", "PatientBirthDate": "19610213", "PatientWeight": "61.5"}
    assert read(CLEAN.encode()).entries[0] == order | {STEPS: [step]}


@pytest.mark.parametrize("seed", range(150))
def test_however_a_spreadsheet_saves_it_it_reads_the_same(seed):
    chance = random.Random(seed)
    separator, spelling = chance.choice(",;\t|"), chance.choice(DATES)
    case = chance.choice([str, str.lower, str.upper, lambda name: f" {name.replace('Patient', 'Patient ')} "])

    def saved(row):
        identifier, name, birth, modality, start, weight = row
        months = {"01": "Jan", "02": "February", "12": "DEC"}
        birth, start = (
            spelling.format(y=one[:4], m=one[4:6], d=one[6:], name=months[one[4:6]]) for one in (birth, start)
        )
        identifier = chance.choice(["{}", '="{}"', "'{}", "{}\xa0"]).format(identifier)
        return [identifier, name, birth, case(modality), start, weight.replace(".", chance.choice(".,"))]

    title = chance.choice([[], [["Monday's list, CT; MR"]], [["Schedule"], [], ["Room", "2"]]])
    rows = [*title, list(map(case, HEADINGS)), saved(ROWS[0]), chance.choice([[], [""] * 6]), saved(ROWS[1]), []]
    text, more = io.StringIO(), [""] * chance.randrange(2)
    options = {
        "lineterminator": chance.choice(["\n", "\r\n", "\r"]),
        "quoting": chance.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    }
    csv.writer(text, delimiter=separator, **options).writerows(row + more for row in rows)
    encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    content = (chance.choice(["", f"sep={separator}\n"]) + text.getvalue()).encode(encoding)
    assert read(content).entries == read(CLEAN.encode()).entries


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("9:05", "090500"),
        ("905", "090500"),
        ("143059.25", "143059"),
        ("2:30 PM", "143000"),
        ("12am", "000000"),
        ("14.30", "143000"),
    ],
)
def test_times(typed, meant):
    assert schedule_cells.value("StudyTime", typed, None) == meant


def test_a_time_in_the_dates_cell_is_the_start_time():
    (entry,) = read(b"PatientID;ScheduledProcedureStepStartDate\n1;21.12.26 8:15").entries
    assert list(entry[STEPS][0].values()) == ["20261221", "081500"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"20261201": "01/02/2026"}, "line 3: ScheduledProcedureStepStartDate '01/02/2026': it is ambiguous"),
        ({"20261221": "12/21/2026", "19610213": "13/02/1961"}, "some dates have the day first"),
        ({"20261221": "20260230"}, "no such day"),
        ({"20261221": "46377"}, "spreadsheet's day number"),
        ({"19610213": "13.02.61"}, "needs its century"),
        ({"0815": "1.23457E+11"}, "line 3: PatientID.*rounded"),
        ({"0815,O'Neil^Al": ","}, "line 3: it has neither"),
        ({"O'Neil^Al": "O'Neil, Al"}, "line 3 has more cells than headings"),
        ({"Müller": '"Müller'}, "line 2: a quote is not closed"),
        ({"Müller": "M\x1bller"}, "control character"),
        ({",80\n": ",80\nTotal,,,,,141.5\n"}, "line 4 looks like a note or a total"),
        ({",80\n": ",80\nPrinted on Monday\n"}, "line 4 looks like a note or a total"),
        ({"CT": "C" * 17}, "allows 16 characters"),
        ({"PatientWeight": "patient id"}, "two columns are headed PatientID"),
        ({"PatientID,PatientName": "ID,Name"}, "no row has the heading"),
        ({CLEAN: ""}, "no row has the heading"),
        ({CLEAN: "PK\x03\x04"}, "save it as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(changes, message):
    text = CLEAN
    for right, wrong in changes.items():
        text = text.replace(right, wrong)
    with pytest.raises(ApplianceError, match=message):
        read(text.encode())


def test_what_is_ambiguous_is_settled_by_an_option_and_what_is_assumed_is_said():
    content = "PatientName,StudyDate,Modalty\nИванов^Иван,01/02/2026,CT\n".encode("cp1251")
    with pytest.raises(ApplianceError, match=r"line 2 .* --encoding"):
        read(content)
    schedule = read(content, "cp1251", DateOrder.MDY)
    assert (schedule.entries[0]["PatientName"], schedule.entries[0]["StudyDate"]) == ("Иванов^Иван", "20260102")
    assert "did you mean Modality" in schedule.notes[0]
    with pytest.raises(ApplianceError, match="line 3 is not UTF-8"):
        read(CLEAN.encode().replace(b"Al", b"Andr\xe9"))
    assert "Windows-1252" in read(CLEAN.encode("cp1252")).notes[0]


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_a_worklist_file_without_a_header_gives_an_entry_for_each_step(syntax):
    steps = [data_set(Modality="CT"), data_set(Modality="MR")]
    content = to_bytes(data_set(SpecificCharacterSet="ISO_IR 100", PatientName="Müller", **{STEPS: steps}), syntax)
    assert read(content).entries == [{"PatientName": "Müller", STEPS: [{"Modality": one}]} for one in ("CT", "MR")]
    with pytest.raises(ApplianceError, match="damaged"):
        read(content[:-3])

import csv
import io
import json
import random

import pytest

from appliance.archive.workflow import schedule_cells
from appliance.archive.workflow.entries import STEPS
from appliance.archive.workflow.schedule_files import read
from appliance.errors import ApplianceError
from appliance.settings.dates import DateOrder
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
        ({"20261201": ""}, "line 3: it has no date, and other rows have one"),
        ({"ScheduledProcedureStepStartDate": "Wann"}, "line 2 has a date under 'Wann'"),
        ({"ScheduledProcedureStepStartDate": "ContentDate"}, "line 2 has a date under 'ContentDate'"),
        ({CLEAN: "List of 21 Dec 2026\nPatientID,Modality\n1,CT"}, "line 1 has a date, and the rows have none"),
        ({"PatientWeight": "Remark", "61.5": "cancelled"}, "line 2 seems to be canceled under 'Remark'"),
        ({"PatientWeight": "Canceled?", "61.5": "yes"}, "line 2 seems to be canceled"),
        ({"PatientWeight": "Status", "61.5": "maybe"}, "line 2: .*expected one of SCHEDULED"),
        ({"PatientWeight": "CodeValue"}, "say which, as in RequestedProcedureCodeSequence.CodeValue or Scheduled"),
        ({"O'Neil^Al": "N" * 73}, "line 3: PatientName.*allows 64 characters"),
        ({"0815": "#REF!"}, "line 3: PatientID.*spreadsheet's error"),
        ({CLEAN: '[{"PatientID": 1},\n{"PatientID": 2,}]'}, "line 2 is not valid JSON"),
        ({CLEAN: '[{"PatientID": 1}, {"PatientID": 2, "Sex": "x"}]'}, "object 2: PatientSex"),
        ({CLEAN: '{"PatientID": 1, "PatientID": 2}'}, "two values for 'PatientID'"),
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


def test_a_worklist_file_is_checked_as_a_table_is():
    def file(modality, **values):
        return to_bytes(data_set(PatientID="1", **values, **{STEPS: [data_set(Modality=modality)]}))

    schedule = read(file("MRI", PatientSize=172))
    assert schedule.entries == [{"PatientID": "1", "PatientSize": "1.72", STEPS: [{"Modality": "MR"}]}]
    assert len(schedule.notes) == 2
    with pytest.raises(ApplianceError, match=r"AccessionNumber .* one value"):
        read(file("MR", AccessionNumber=["L", "R"]))


@pytest.mark.parametrize(
    "headings",
    [
        "Patient no.,Name,DOB,Modality,Date,Weight (kg)",
        "MRN,Patient,Date of birth,Modality,Appointment date (YYYYMMDD),Patient's Weight",
        "Pat.-Nr.,Patientenname,Geb.-Datum,Modalität,Datum,PatientWeight",
        '"(0010,0020)",00100010,D.O.B.,ScheduledProcedureStepSequence[0].Modality,Exam Date,Patients Weight',
    ],
)
def test_everyday_headings_are_understood(headings):
    assert read(CLEAN.replace(",".join(HEADINGS), headings).encode()) == read(CLEAN.encode())


@pytest.mark.parametrize(
    ("table", "start"),
    [
        ("StudyDate,StudyTime\n1,2099-01-02,8:15", ["20990102", "081500"]),
        ("StudyDate\n1,2099-01-02 8:15", ["20990102", "081500"]),
        ("Date,Time\n1,2099-01-02,8:15", ["20990102", "081500"]),
        ("Start date/time\n1,209901020815", ["20990102", "081500"]),
        ("Date\n1,2099-01-02 00:00:00", ["20990102"]),
        ("Date,ScheduledProcedureStepStartDate,StudyDate\n1,2020-01-01,2099-01-02,2021-01-01", ["20990102"]),
    ],
)
def test_the_step_starts_when_the_table_says(table, start):
    (entry,) = read(f"PatientID,{table}".encode()).entries
    assert list(entry[STEPS][0].values()) == start


@pytest.mark.parametrize(
    "table", ["Last name,First name\nDoe,Jane", "Name,Vorname\nDoe,Jane", "Name,Forename\nDoe^Jane,Jane"]
)
def test_a_name_in_two_columns_is_joined(table):
    (entry,) = read(f"PatientID,{table}".replace("\n", "\n1,").encode()).entries
    assert entry["PatientName"] == "Doe^Jane"


def test_a_column_of_a_sequence_lands_in_it():
    headings = "PatientID,OtherPatientIDsSequence.PatientID,Scheduled Protocol Code Sequence > Code Value"
    schedule = read(f"{headings}\n1,2,P1\n3,4,P2".encode())
    code = {"CodeValue": "P1", "CodingSchemeDesignator": "99LOCAL", "CodeMeaning": "P1"}
    step = {"ScheduledProtocolCodeSequence": [code]}
    assert schedule.entries[0] == {"PatientID": "1", "OtherPatientIDsSequence": [{"PatientID": "2"}], STEPS: [step]}
    assert [note[:18] for note in schedule.notes] == ["line 2 and 1 more:"]


def test_json_reads_as_the_table_does():
    rows = [dict(zip(HEADINGS, row, strict=True)) for row in ROWS]
    expected = read(CLEAN.encode()).entries
    model = [
        data_set(**entry | {STEPS: [data_set(**entry[STEPS][0])]}).to_json().replace("80.0", "80") for entry in expected
    ]
    for text in (json.dumps(rows), json.dumps(expected), "\n".join(map(json.dumps, rows)), f"[{','.join(model)}]"):
        assert read(text.encode()).entries == expected


@pytest.mark.parametrize(("cell", "weight"), [("\uff16\uff11.\uff15", "61.5"), ("n/a", None), ("NaN", None)])
def test_numbers_as_other_programs_write_them(cell, weight):
    assert read(f"```csv\n{CLEAN}```\n".replace("61.5", cell).encode()).entries[0].get("PatientWeight") == weight


def test_a_stray_zero_byte_is_named_and_not_taken_for_utf_16():
    with pytest.raises(ApplianceError, match=r"line 2: PatientName.*control character"):
        read(CLEAN.replace("Zoë", "Zoë\0").encode())

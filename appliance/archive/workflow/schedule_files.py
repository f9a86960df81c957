"""Read worklist entries from a DICOM worklist file, from JSON, or from a table with a row of headings."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from appliance.archive.workflow import entry_checks, entry_values, schedule_cells, schedule_headings, schedule_json
from appliance.archive.workflow.entries import (
    CANCELED,
    ORDER_KEYS,
    PATIENT_KEYS,
    START_DATE,
    STATUS,
    STEP_KEYS,
    STEPS,
    split,
)
from appliance.archive.workflow.schedule_cells import entry_of
from appliance.archive.workflow.schedule_headings import FAMILY_NAME, GIVEN_NAME, keyword_of
from appliance.archive.workflow.worklist import MAX_ENTRIES
from appliance.encoding.dataset import attributes
from appliance.encoding.dataset.attributes import Attributes, items_of, text_of, vr_of
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT, EXPLICIT_LAYOUT, IMPLICIT, NATIVE, layout_of
from appliance.errors import ApplianceError
from appliance.settings.dates import DateOrder, order_of
from appliance.settings.parsing import suggestion

MAX_FILE_BYTES = 16 << 20

_DAY_KEYS = (START_DATE, *entry_checks.OTHER_STARTS)
_TITLE_ROWS = 20
_TOTAL = re.compile(r"(grand |sub)?total:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass
class Schedule:
    entries: list[Attributes] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # What was assumed or passed over.


# The cells of one appointment by their columns' numbers, with the place by which a message names it.
_Row = tuple[str, Mapping[int, str]]


def read(content: bytes, encoding: str | None = None, order: DateOrder | None = None) -> Schedule:
    if len(content) > MAX_FILE_BYTES:
        raise ApplianceError(f"it is larger than {MAX_FILE_BYTES} bytes")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ApplianceError("it is a spreadsheet's own file; save it as CSV")
    schedule = Schedule()
    if content[128:132] == b"DICM" or content[:2] in (b"\x08\x00", b"\x10\x00"):
        _add_data_sets([("", _read_dicom(content))], schedule)
        return schedule
    text = unicodedata.normalize("NFC", _decode(content, encoding, schedule.notes)).rstrip("\x1a")
    text = re.sub(r"\A```\w*", "", text).rstrip().removesuffix("```")  # As it is copied out of a message or a wiki.
    if not text.strip():
        raise ApplianceError("it is empty: no row has the heading PatientID or PatientName")
    (_read_json if schedule_json.is_json(text) else _read_table)(text, order, schedule)
    return schedule


def _read_dicom(content: bytes) -> Attributes:
    try:
        syntax = EXPLICIT if content[4:6].isalpha() else IMPLICIT
        if content[128:132] == b"DICM":
            end = 144 + int.from_bytes(content[140:144], "little")
            syntax = text_of(attributes.decode(content[132:end], EXPLICIT_LAYOUT)[0], "TransferSyntaxUID")
            content = content[end:]
        if syntax not in NATIVE:
            raise ApplianceError("it is not a worklist file in an uncompressed transfer syntax")
        return attributes.decode(content, layout_of(syntax))[0]
    except MalformedError as error:
        raise ApplianceError(f"it is damaged: {error}") from None


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if not encoding and content[:200].count(0) > len(content[:200]) // 10:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ApplianceError(f"{encoding} is not an encoding such as cp1252, cp1251 or shift_jis") from None
    except UnicodeError as error:
        if encoding:
            raise ApplianceError(f"it is not {encoding}: {error}") from None
        if re.search(rb"\xc3[\x80-\xbf]", content):  # Letters of UTF-8, which Windows-1252 would garble.
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ApplianceError(f"line {line} is not UTF-8, as the rest is; mend it, or give --encoding") from None
    # In Western text, letters with accents stand among plain ones. In any other script they come in runs.
    text = content.decode("cp1252", "replace")
    if odd := re.search(r"[^\0-\x7f]{3}|[A-Za-z][^\0-\x7f\xa0\xc0-\xff’–ŠšŽžŒœ][A-Za-z]|\ufffd|[a-z][ŠŽŸ]", text):
        line = text.count("\n", 0, odd.start()) + 1
        raise ApplianceError(f"line {line} is neither UTF-8 nor Western; give its code page, as in --encoding cp1251")
    notes.append("it is not UTF-8, and was read as Windows-1252; if names look wrong, repeat this with --encoding")
    return text


def _read_json(text: str, order: DateOrder | None, schedule: Schedule) -> None:
    found = {f"object {number}": one for number, one in enumerate(schedule_json.objects(text), 1)}
    if any(map(schedule_json.is_data_set, found.values())):
        _add_data_sets(((place, schedule_json.data_set_of(one)) for place, one in found.items()), schedule)
        return
    columns: dict[str, int] = {}
    rows = [
        (place, {columns.setdefault(heading, len(columns)): _cleaned(cell) for heading, cell in row.items()})
        for place, one in found.items()
        for row in schedule_json.rows_of(one)
    ]
    _add_rows(list(columns), _keys_of(list(columns), schedule.notes), rows, order, schedule)


def _read_table(text: str, order: DateOrder | None, schedule: Schedule) -> None:
    separator, start, headings = max((_header(text, one) for one in ",;\t|"), key=lambda found: _known(found[2]))
    keys, known = _keys_of(headings, schedule.notes), _known(headings)
    rows: list[_Row] = []
    for line, cells in _rows(text, separator):
        if line < start and not keys.keys() & _DAY_KEYS and _names_a_date(" ".join(cells)):
            raise ApplianceError(f"line {line} has a date, and the rows have none; add a column headed Date")
        if line > start and cells != headings:  # Tables that were pasted together repeat them.
            if any(cells[len(headings) :]):
                raise ApplianceError(f"line {line} has more cells than headings; put text with a {separator} in quotes")
            filled = list(filter(None, cells))
            if _TOTAL.fullmatch(filled[0]) or len(filled) == 1 < known - 1:
                raise ApplianceError(f"line {line} looks like a note or a total, not an appointment; take it out")
            rows.append((f"line {line}", dict(enumerate(cells))))
    _add_rows(headings, keys, rows, order, schedule)


def _add_data_sets(data_sets: Iterable[tuple[str, Attributes]], schedule: Schedule) -> None:
    places: dict[str, list[str]] = {}
    for place, data_set in data_sets:
        with _reading(place, places) as notes:
            if not items_of(data_set, STEPS) or not any(text_of(data_set, key) for key in PATIENT_KEYS):
                raise ValueError(f"it is not a worklist file, which has a patient and a {STEPS}")
            schedule.entries += [entry_checks.checked(entry, notes) for entry in split(data_set)]
    schedule.notes += _gathered(places)


def _add_rows(
    headings: Sequence[str], keys: Mapping[str, int], rows: Sequence[_Row], order: DateOrder | None, schedule: Schedule
) -> None:
    if not 0 < len(rows) <= MAX_ENTRIES:
        raise ApplianceError(f"it has {len(rows)} rows under its headings; the limits are 1 and {MAX_ENTRIES}")
    _refuse_what_would_mislead(headings, keys, rows)
    dated = [column for key, column in keys.items() if _is_date_key(key)]
    try:
        order = order or order_of(cells.get(column, "") for _, cells in rows for column in dated)
    except ValueError as error:
        raise ApplianceError(str(error)) from None
    days = [keys[key] for key in _DAY_KEYS if key in keys]
    has_days = any(cells.get(column) for _, cells in rows for column in days)
    places: dict[str, list[str]] = {}
    for place, cells in rows:
        with _reading(place, places) as notes:
            entry = entry_of({key: cells.get(column, "") for key, column in keys.items()}, order, notes)
            if has_days and not any(map(cells.get, days)):  # As below a merged cell.
                raise ValueError("it has no date, and other rows have one; fill it in")
            schedule.entries.append(entry)
    schedule.notes += _gathered(places)


@contextmanager
def _reading(place: str, places: dict[str, list[str]]) -> Iterator[list[str]]:
    """Yield a list for the notes on one entry, and file its place under each. A fault in it is given its place."""
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        raise ApplianceError(f"{place}: {error}" if place else str(error)) from None
    for note in dict.fromkeys(notes):
        places.setdefault(note, []).append(place)


def _gathered(places: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for note, (first, *others) in places.items():
        yield (f"{first} and {len(others)} more: " if others else first and f"{first}: ") + note


def _keys_of(headings: Sequence[str], notes: list[str]) -> dict[str, int]:
    """Return the column that has each key. Of two for one key, DICOM's own word goes before an everyday one."""
    columns: dict[str, list[int]] = {}
    for column, heading in enumerate(headings):
        if key := keyword_of(heading):
            columns.setdefault(key, []).append(column)
        elif heading:
            hint = suggestion(heading, [*STEP_KEYS, *ORDER_KEYS])
            notes.append(f"the column '{heading[:64]}' was left out, since that is no DICOM keyword{hint}")
    patients = (headings[column] for key in (*PATIENT_KEYS, FAMILY_NAME) for column in columns.get(key, ()))
    if all(map(schedule_headings.is_vague, patients)):
        raise ApplianceError("no row has the heading PatientID or PatientName; the headings are DICOM keywords")
    keys = {}
    for key, found in columns.items():
        exact = [column for column in found if schedule_headings.exact_keyword_of(headings[column]) == key]
        best = exact or [column for column in found if not schedule_headings.is_vague(headings[column])] or found
        if len(best) > 1:
            raise ApplianceError(f"two columns are headed {key}: '{headings[best[0]]}' and '{headings[best[1]]}'")
        keys[key] = best[0]
        for column in (column for column in found if column != best[0]):
            notes.append(f"the column '{headings[column]}' was left out, since '{headings[best[0]]}' gives {key}")
    return keys


def _refuse_what_would_mislead(headings: Sequence[str], keys: Mapping[str, int], rows: Sequence[_Row]) -> None:
    """Refuse a table whose day, or whose cancellations, stand in a column that would not be read as such."""
    key_of = {column: key for key, column in keys.items()}
    has_days = any(cells.get(keys[key]) for key in _DAY_KEYS if key in keys for _, cells in rows)
    for place, cells in rows:
        for column, cell in cells.items():
            key, heading = key_of.get(column, ""), headings[column][:64] if column < len(headings) else ""
            could_be_day = not key or (_is_date_key(key) and not key.startswith(("Patient", "LastMenstrual")))
            if cell and could_be_day and not has_days and schedule_cells.is_date(cell):
                raise ApplianceError(
                    f"{place} has a date under '{heading}', and none for the appointment; "
                    "head that column Date if it is that, or else add one"
                )
            if cell and not key and STATUS not in keys and _says_canceled(heading, cell):
                raise ApplianceError(
                    f"{place} seems to be canceled under '{heading}'; take it out, or write CANCELED under Status"
                )


def _says_canceled(heading: str, cell: str) -> bool:
    word = heading if cell.lower() in ("x", "y", "yes", "true", "1", "ja") else cell
    return len(word) > 3 and entry_values.term_of(STATUS, word) == CANCELED  # CA may be California.


def _is_date_key(key: str) -> bool:
    return key not in (FAMILY_NAME, GIVEN_NAME) and vr_of(key.rpartition(".")[2]) == "DA"


def _names_a_date(title: str) -> bool:
    written = r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}|\d{8}|\d{1,2}\.? \w{3,} \d{4}|\w{3,} \d{1,2},? \d{4}"
    return any(map(schedule_cells.is_date, re.findall(written, title)))


def _header(text: str, separator: str) -> tuple[str, int, list[str]]:
    """Find the row of headings: the one with the most keywords, among the first few. Any above it are a title."""
    lines = enumerate(io.StringIO(text[:65536], newline=None).readlines()[:_TITLE_ROWS], 1)
    rows = [
        (number, next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])) for number, line in lines
    ]
    number, cells = max(rows, key=lambda row: _known(row[1]), default=(0, []))
    return separator, number, list(map(_cleaned, cells))


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not empty, each with the line on which it begins."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := list(map(_cleaned, row))):
                # Otherwise a stray quote would swallow the patients below it in silence.
                if any(
                    separator in part for cell in cells for part in cell.split("\n")[1:] if part.count(separator) > 1
                ):
                    raise csv.Error("a quote is not closed")
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ApplianceError(f"line {line}: {error}") from None


def _cleaned(cell: str) -> str:
    """Strip a cell of invisible characters, and of the marks by which a spreadsheet keeps leading zeros."""
    cell = re.sub("[\u200b\ufeff]", "", cell).replace("\xa0", " ").replace("\u202f", " ").strip()
    match = re.fullmatch(r'="(.*)"|\'(\d.*)', cell)
    return (match[1] or match[2] or "") if match else cell


def _known(cells: Sequence[str]) -> int:
    return sum(keyword_of(cell) is not None for cell in cells)

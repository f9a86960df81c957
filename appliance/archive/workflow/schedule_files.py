"""Read worklist entries from a DICOM worklist file, or from a table with keywords as headings."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from pydicom.datadict import DicomDictionary

from appliance.archive.workflow import schedule_cells, worklist
from appliance.archive.workflow.schedule_cells import DateOrder
from appliance.archive.workflow.worklist import STEP_KEYS, STEPS
from appliance.encoding.dataset import attributes
from appliance.encoding.dataset.attributes import BINARY_VRS, Attributes, items_of, text_of, vr_of
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.syntaxes import EXPLICIT, EXPLICIT_LAYOUT, IMPLICIT, NATIVE, layout_of
from appliance.errors import ApplianceError
from appliance.settings.parsing import suggestion

MAX_FILE_BYTES = 16 << 20

_DATE, _TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
_PATIENT = ("PatientID", "PatientName")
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


def read(content: bytes, encoding: str | None = None, order: DateOrder | None = None) -> Schedule:
    if len(content) > MAX_FILE_BYTES:
        raise ApplianceError(f"it is larger than {MAX_FILE_BYTES} bytes")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ApplianceError("it is a spreadsheet's own file; save it as CSV")
    if content[128:132] == b"DICM" or content[:2] in (b"\x08\x00", b"\x10\x00"):
        return Schedule(_read_dicom(content))
    schedule = Schedule()
    _read_table(_decode(content, encoding, schedule.notes), order, schedule)
    return schedule


def keyword_of(heading: str) -> str | None:
    """Return the DICOM keyword that a column heading names, or None.

    The heading is a keyword or a name, in any case and spacing, and with or without its sequence before it.
    """
    return _keywords().get(_squeezed(re.split(r"[.>]", heading.rstrip(". "))[-1]))


def entry_of(cells: Mapping[str, str], order: DateOrder | None) -> Attributes:
    """Build a worklist entry from one row's cells, which are by keyword. Raises ValueError."""
    if not any(cells.get(key) for key in _PATIENT):
        raise ValueError("it has neither a PatientID nor a PatientName")
    entry: Attributes = {}
    step: Attributes = {}
    for keyword, value in values_of({key: text for key, text in cells.items() if text}, order).items():
        (step if keyword in STEP_KEYS else entry)[keyword] = value
    return entry | {STEPS: [step]}


def values_of(cells: Mapping[str, str], order: DateOrder | None) -> dict[str, str]:
    """Convert cells, by keyword, to DICOM values. An empty one stays so. Raises ValueError."""
    if time := schedule_cells.split_time(cells.get(_DATE, ""))[1]:
        cells = {**cells, _TIME: cells.get(_TIME, time)}
    values = {}
    for keyword, text in cells.items():
        try:
            values[keyword] = text and schedule_cells.value(keyword, text, order)
        except ValueError as error:
            raise ValueError(f"{keyword} '{text[:80]}': {error}") from None
    return values


def _read_dicom(content: bytes) -> list[Attributes]:
    try:
        syntax = EXPLICIT if content[4:6].isalpha() else IMPLICIT
        if content[128:132] == b"DICM":
            end = 144 + int.from_bytes(content[140:144], "little")
            syntax = text_of(attributes.decode(content[132:end], EXPLICIT_LAYOUT)[0], "TransferSyntaxUID")
            content = content[end:]
        if syntax not in NATIVE:
            raise ApplianceError("it is not a worklist file in an uncompressed transfer syntax")
        data_set = attributes.decode(content, layout_of(syntax))[0]
    except MalformedError as error:
        raise ApplianceError(f"it is damaged: {error}") from None
    if not items_of(data_set, STEPS) or not any(text_of(data_set, key) for key in _PATIENT):
        raise ApplianceError(f"it is not a worklist file, which has a patient and a {STEPS}")
    return worklist.split(data_set)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if not encoding and b"\0" in content[:200]:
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


def _read_table(text: str, order: DateOrder | None, schedule: Schedule) -> None:
    text = unicodedata.normalize("NFC", text).rstrip("\x1a")
    separator, start, headings = max((_header(text, one) for one in ",;\t|"), key=lambda found: _known(found[2]))
    keywords = [keyword_of(heading) for heading in headings]
    if not any(key in keywords for key in _PATIENT):
        raise ApplianceError("no row has the heading PatientID or PatientName; the headings are DICOM keywords")
    _check_headings(headings, keywords, schedule.notes)
    rows = {}
    for line, cells in _rows(text, separator):
        if line > start and cells != headings:  # Tables that were pasted together repeat them.
            if any(cells[len(headings) :]):
                raise ApplianceError(f"line {line} has more cells than headings; put text with a {separator} in quotes")
            filled = list(filter(None, cells))
            if _TOTAL.fullmatch(filled[0]) or len(filled) == 1 < _known(headings) - 1:
                raise ApplianceError(f"line {line} looks like a note or a total, not an appointment; take it out")
            rows[line] = {key: cell for key, cell in zip(keywords, cells, strict=False) if key}
    if not 0 < len(rows) <= worklist.MAX_ENTRIES:
        raise ApplianceError(f"it has {len(rows)} rows under its headings; the limits are 1 and {worklist.MAX_ENTRIES}")
    try:
        dates = (cell for row in rows.values() for key, cell in row.items() if vr_of(key) == "DA")
        order = order or schedule_cells.order_of(dates)
    except ValueError as error:
        raise ApplianceError(str(error)) from None
    for line, row in rows.items():
        try:
            schedule.entries.append(entry_of(row, order))
        except ValueError as error:
            raise ApplianceError(f"line {line}: {error}") from None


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


def _check_headings(headings: Sequence[str], keywords: Sequence[str | None], notes: list[str]) -> None:
    for heading, keyword in zip(headings, keywords, strict=True):
        if keyword and keywords.count(keyword) > 1:
            raise ApplianceError(f"two columns are headed {keyword}")
        if heading and not keyword:
            hint = suggestion(heading, [*STEP_KEYS, *worklist.ORDER_KEYS])
            notes.append(f"the column '{heading[:64]}' was left out, since that is no DICOM keyword{hint}")


def _cleaned(cell: str) -> str:
    """Strip a cell of invisible characters, and of the marks by which a spreadsheet keeps leading zeros."""
    cell = re.sub("[\u200b\ufeff]", "", cell).replace("\xa0", " ").replace("\u202f", " ").strip()
    match = re.fullmatch(r'="(.*)"|\'(\d.*)', cell)
    return (match[1] or match[2] or "") if match else cell


def _known(cells: Sequence[str]) -> int:
    return sum(keyword_of(cell) is not None for cell in cells)


def _squeezed(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


@cache
def _keywords() -> dict[str, str]:
    plain = {
        keyword: name
        for tag, (vr, _, name, _, keyword) in DicomDictionary.items()
        if keyword and 0x0008 <= tag >> 16 <= 0x0040 and len(vr) == 2 and vr not in (*BINARY_VRS, "SQ")
    }
    # As headings, these would not do what they seem to.
    for keyword in ("SpecificCharacterSet", "Date", "Time"):
        del plain[keyword]
    return {_squeezed(spelling): keyword for keyword, name in plain.items() for spelling in (name, keyword)}

"""The journal of corrections: one small file for each, numbered in order. Writing the file commits the correction."""

import hashlib
import itertools
import json
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeVar

from appliance import durable
from appliance.archive.correction_records import journal_migrations
from appliance.archive.files import Files
from appliance.errors import ApplianceError
from appliance.settings.data_directory.label import LaterFormatError

T = TypeVar("T")

MOVE = "study move"  # The `what` of an edit that gives a study to another person.
COMMITTED = "delete committed"  # The `what` of a deletion of our copy of what a station has committed to.
UNKNOWN = "unknown"  # In the place of the action of a record that this version cannot apply.
_WIDEST_GAP = 1000  # Between two records' numbers. Beyond it, the later file is a stray.
MAX_BYTES = 64 << 20


class Action(StrEnum):
    EDIT = "edit"
    DELETE = "delete"
    UNDO = "undo"
    PURGE = "purge"  # A deletion leaves the bin.


@dataclass(frozen=True)
class Edit:
    """The changes that a correction makes to the attributes of one study."""

    study: str
    identities: list[list[str]]  # Whose instances of that study it holds for, also later ones: see `scope`.
    changes: dict[str, str]
    before: dict[str, str]  # Those that the index had, with the patient's identity.


@dataclass(frozen=True)
class Deletion:
    """The files that a correction deletes from one study."""

    study: str
    level: str
    named: list[str]  # The series or instances, below the level of the study.
    files: list[list[str]]  # SOP Instance UID and time of arrival: what is sent again later is not deleted.
    patient: dict[str, str]


@dataclass(frozen=True)
class Correction:
    """One record of the journal: an edit, a deletion, or the undoing or purging of an earlier record."""

    action: str
    what: str  # The command or event.
    who: str
    system: str  # Our AE title.
    station: str = ""  # The one that asked for it, which is not told of it.
    edits: list[Edit] = field(default_factory=list)
    deletion: Deletion | None = None
    concerns: str = ""  # The id of what is undone or purged.
    id: str = field(default_factory=lambda: uuid.uuid4().hex)  # Its number differs on another appliance.
    moment: str = field(default_factory=lambda: f"{datetime.now(UTC):%Y%m%d%H%M%S.%f}+0000")
    as_read: bytes = field(default=b"", init=False, compare=False, repr=False)  # With the fields of later versions.

    def encode(self) -> bytes:
        """Serialise the record as a line of JSON and a line with its checksum.

        A record that was read is written as it was.
        """
        if self.as_read:
            return self.as_read
        own = {key: value for key, value in asdict(self).items() if key != "as_read"}
        line = json.dumps(own, ensure_ascii=False).encode()
        return b"%b\n%b\n" % (line, hashlib.sha256(line).hexdigest().encode())

    @classmethod
    def decode(cls, content: bytes) -> "Correction | None":
        """Parse a record, or return None if it is damaged.

        A later version's kind of record has the action UNKNOWN, and no effect.
        """
        line, _, checksum = content.strip().rpartition(b"\n")
        if hashlib.sha256(line).hexdigest().encode() != checksum:
            return None
        record = json.loads(line)
        with suppress(LaterFormatError, KeyError, TypeError):
            if (today := journal_migrations.migrated(record))["action"] in list(Action):
                deletion = today["deletion"] and _of_known_fields(Deletion, today["deletion"])
                edits = [_of_known_fields(Edit, edit) for edit in today["edits"]]
                return _of_known_fields(cls, today | {"edits": edits, "deletion": deletion})._read_from(content)
        what, who, system, moment = (str(record.get(key, "")) for key in ("what", "who", "system", "moment"))
        identifier = str(record.get("id") or checksum[:32].decode())
        return cls(UNKNOWN, what, who, system, id=identifier, moment=moment)._read_from(content)

    def _read_from(self, content: bytes) -> "Correction":
        object.__setattr__(self, "as_read", content)
        return self

    @property
    def studies(self) -> list[str]:
        if self.action == UNKNOWN:
            return Summary.salvaged(self.as_read).studies
        return [self.deletion.study] if self.deletion else list(dict.fromkeys(edit.study for edit in self.edits))


@dataclass(frozen=True)
class Summary:
    """What is needed to find a lost record on a volume, and to tell the operator what it was about."""

    id: str
    studies: list[str]

    @classmethod
    def salvaged(cls, content: bytes) -> "Summary":
        """Extract the id and the study UIDs from whatever is left of a record."""
        identifier = re.search(rb'"id": "([0-9a-f]{32})"', content)
        studies = dict.fromkeys(re.findall(rb'"study": "([0-9.]{1,128})"', content))
        return cls(identifier[1].decode() if identifier else "", [uid.decode() for uid in studies])


def _of_known_fields(kind: type[T], values: dict[str, Any]) -> T:
    known = {one.name for one in fields(kind) if one.init}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in values.items() if name in known})


def path(files: Files, number: int) -> Path:
    return files.corrections / f"{number:08d}.json"


def numbers(files: Files, after: int = 0) -> list[int]:
    """The numbers of the records that there should be, including those whose files have gone."""
    found = {int(one.stem) for one in files.corrections.glob("[0-9]*.json") if one.stem.isdigit()}
    found |= summaries(files).keys()
    for earlier, later in itertools.pairwise([0, *sorted(found)]):
        found.update(range(earlier + 1, later) if later - earlier <= _WIDEST_GAP else ())
    return sorted(number for number in found if number > after)


def read(files: Files, number: int) -> Correction:
    try:
        if correction := Correction.decode(path(files, number).read_bytes()):
            return correction
        fault = "it does not match its checksum"
    except OSError as error:
        fault = str(error.strerror)
    raise ApplianceError(f"correction {number} cannot be read: {fault}; it is about {about(summary(files, number))}")


def about(found: Summary) -> str:
    """Name a record's studies, in words for a message."""
    return f"study {', '.join(found.studies)}" if found.studies else "a study that is not known"


def summary(files: Files, number: int) -> Summary:
    """Return the id and the studies of a record that may be damaged or gone, as far as they are known."""
    if listed := summaries(files).get(number):
        return listed
    try:
        return Summary.salvaged(path(files, number).read_bytes())
    except OSError:
        return Summary("", [])


def summaries(files: Files) -> dict[int, Summary]:
    """Read the records' summaries, by number, from the list kept apart from them. Damaged lines are skipped."""
    found = {}
    with suppress(OSError):
        for line in _summaries_path(files).read_bytes().splitlines():
            with suppress(ValueError, TypeError):
                checksum, _, listed = line.partition(b" ")
                if checksum == _short_checksum(listed):
                    number, *rest = json.loads(listed)
                    found[number] = Summary(*rest)
    return found


def add_summaries(files: Files, more: Iterable[tuple[int, Summary]]) -> None:
    lines = [json.dumps([number, one.id, one.studies]).encode() for number, one in more]
    if lines:
        durable.append_line(_summaries_path(files), b"\n".join(b"%b %b" % (_short_checksum(one), one) for one in lines))


def _short_checksum(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest()[:8].encode()


def _summaries_path(files: Files) -> Path:
    return files.root / "corrections.list"


def write(files: Files, number: int, correction: Correction) -> None:
    durable.make_directory(files.corrections, inside=files.root)
    durable.write_file(path(files, number), correction.encode(), drafts=files.incoming)

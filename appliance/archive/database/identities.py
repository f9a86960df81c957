"""Patient identity: which records are the same person, how an operator names one, and which contradict each other."""

import hashlib
import itertools
import json
import re
import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from appliance.archive.attributes import normal
from appliance.archive.database.tables import patient_table, series_table, study_table
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import AmbiguousError, PrivateNotFoundError
from appliance.settings.parsing import IDENTITY_PARTS

_MOST_CHOICES = 8


@dataclass(frozen=True)
class Patient:
    row: int
    attributes: Attributes
    studies: dict[int, str]  # Their UIDs, by row.

    @property
    def handle(self) -> str:
        """A name that tells this patient from others with the same ID.

        Unlike the row, it cannot come to stand for another person.
        """
        patient_id = text_of(self.attributes, "PatientID")
        who = [of(self.attributes), [] if patient_id else sorted(self.studies.values())]
        return f"{patient_id}@{hashlib.sha256(json.dumps(who).encode()).hexdigest()[:6]}"


@dataclass(frozen=True)
class Conflict:
    """A contradiction between the identities that some studies came with."""

    kind: str
    study_uids: list[str]


def of(patient: Attributes, rule: Collection[str] = IDENTITY_PARTS) -> tuple[str, ...]:
    """Return the normalised values that identify a patient, beside the ID. Without an ID, all of them count."""
    rule = rule if text_of(patient, "PatientID") else IDENTITY_PARTS
    name = text_of(patient, "PatientName") if "name" in rule else ""
    born = text_of(patient, "PatientBirthDate") if "birth_date" in rule else ""
    sex = text_of(patient, "PatientSex").upper() if "sex" in rule else ""
    return (
        *[*normal.name_groups(normal.fold(name)), "", ""][:3],
        text_of(patient, "IssuerOfPatientID"),
        normal.moment(born, "DA") or born,
        sex if sex in "MF" else "",  # Equipment that does not know the sex often sends O.
    )


def agree(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Tell whether two identities can be the same person.

    What one side leaves empty is no contradiction. Two names must have a group in common, though.
    """
    if any(one[:3]) and any(other[:3]) and not any(a and b for a, b in zip(one[:3], other[:3], strict=True)):
        return False
    return all(a == b or not a or not b for a, b in zip(one, other, strict=True))


def with_id(db: sqlite3.Connection, patient_id: str) -> list[Patient]:
    return _patients(db, patient_table.with_id(db, patient_id))


def of_study(db: sqlite3.Connection, study_uid: str) -> list[Patient]:
    return _patients(db, patient_table.of_study(db, study_uid))


def named(db: sqlite3.Connection, name: str) -> Patient:
    """Find a patient by an ID that stands for one person, or by a handle."""
    found = with_id(db, name) if name else []
    if not found and (handle := re.fullmatch(r"(.*)@[0-9a-f]{6}", name, re.DOTALL)):
        found = [one for one in with_id(db, handle[1]) if one.handle == name]
    if not found:
        raise PrivateNotFoundError(f"there is no patient {name}; search with `study list`")
    if len(found) > 1:
        raise AmbiguousError(f"{name} stands for {len(found)} people; name one of {_choices(found)}")
    return found[0]


def choose(db: sqlite3.Connection, rows: Collection[int], name: str | None, option: str = "--patient") -> int:
    """Pick one of the patients that a UID stands under, given as rows. Without a `name` there must be only one.

    `option` is how the user would give a name, for the message that lists the choices.
    """
    if name is not None:
        if (row := named(db, name).row) not in rows:
            raise PrivateNotFoundError(f"that study is not one of {name}'s")
        return row
    if len(rows) > 1:
        owners = _patients(db, patient_table.in_rows(db, rows))
        raise AmbiguousError(
            f"that UID came with {len(rows)} identities; choose with {option}, from {_choices(owners)}"
        )
    return next(iter(rows))


def conflicts(db: sqlite3.Connection, rule: Collection[str] = IDENTITY_PARTS) -> Iterator[Conflict]:
    """Yield the contradictions among the stored patients, studies and series.

    They are read off the hierarchy, so they need no record of their own and survive a reindex.
    """
    found = {
        "one Patient ID on several people": patient_table.studies_of_shared_ids(db),
        "one study under several patients": [[uid] for uid in study_table.under_several_patients(db)],
        "one series in several studies": series_table.studies_of_shared_uids(db),
    }
    yield from (Conflict(kind, sorted(uids)) for kind, groups in found.items() for uids in groups)
    if len(rule) < len(IDENTITY_PARTS):
        yield from _joined_by_the_rule(db)


def _choices(patients: list[Patient]) -> str:
    def describe(patient: Patient) -> str:
        known = (text_of(patient.attributes, key) for key in ("PatientName", "PatientBirthDate", "PatientSex"))
        return f"{patient.handle} ({' '.join(filter(None, known)) or 'no name'})"

    more = "; `patient show` lists them all" if len(patients) > _MOST_CHOICES else ""
    return ", ".join(map(describe, patients[:_MOST_CHOICES])) + more


def _joined_by_the_rule(db: sqlite3.Connection) -> Iterator[Conflict]:
    for _, group in itertools.groupby(study_table.of_patients_with_several(db), lambda study: study.parent):
        told = {study.uid: of(study.attributes) for study in group}
        if not all(itertools.starmap(agree, itertools.combinations(set(told.values()), 2))):
            yield Conflict("one patient with differing demographics", sorted(told))


def _patients(db: sqlite3.Connection, rows: patient_table.Patients) -> list[Patient]:
    found = [
        Patient(row, attributes, {study.id: study.uid for study in study_table.of_patient(db, row) if study.uid})
        for row, attributes in rows.items()
    ]
    return [patient for patient in found if patient.studies]

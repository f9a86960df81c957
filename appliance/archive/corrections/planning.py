"""Work out what an edit changes in each study, from the values that are wanted and those that the instances have."""

import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

from pydicom.datadict import keyword_dict

from appliance.archive.attributes import plausibility
from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.archive.correction_records import applying, personal, scope
from appliance.archive.correction_records.journal import Edit
from appliance.archive.corrections import binned, values
from appliance.archive.database.tables import instance_table, patient_table, study_table
from appliance.archive.indexing import refile
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of
from appliance.errors import PrivateError

_DATES = frozenset({"PatientBirthDate", "StudyDate"})
_UNSET_CLOCK = "19700101"  # A study's date up to this one says nothing.


@dataclass(frozen=True)
class EditPlanner:
    db: sqlite3.Connection
    headers: refile.Headers
    tick: Callable[[], None]
    is_move: bool = False
    checks_dates: bool = True

    def edits(self, changes: Mapping[int, Mapping[str, str]], *, whole_patient: bool = False) -> list[Edit]:
        """Return an edit for each study that changes. `changes` has the wanted values by the study's row.

        The patient's instances of those studies that are in the bin are included. With `whole_patient`, so are the
        patient's studies that are in the bin altogether.
        """
        found, in_bin = [], dict[int, dict[str, list[Attributes]]]()
        studies = [study_table.get(self.db, row) for row in changes]
        for study in studies:
            if study.parent not in in_bin:
                uids = None if whole_patient else [one.uid for one in studies]
                in_bin[study.parent] = binned.of_patient(self.db, self.headers, study.parent, uids, self.tick)
            instances = self._instances(study.id, changes[study.id]) + in_bin[study.parent].pop(study.uid, [])
            found.append(self._edit(study.uid, study.attributes, instances, changes[study.id]))
        for patient, by_study in in_bin.items():
            wanted = next(changes[study.id] for study in studies if study.parent == patient)
            patient_id, _ = patient_table.get(self.db, patient)
            found += [self._edit(uid, {}, own, wanted) for uid, own in by_study.items() if uid and patient_id]
        return list(filter(None, found))

    def _instances(self, row: int, wanted: Mapping[str, str]) -> list[Attributes]:
        """Return the edited attributes of each of a study's instances.

        The first also has the values that will change and that the index does not keep.
        """
        found, rule = list[Attributes](), self.headers.configuration.settings.patient_identity
        for file in instance_table.in_study_row(self.db, row):
            self.tick()
            scanned = self.headers.of_current(self.db, file).scanned
            if not found:
                scanned = self.headers.more_of(file, {*wanted, *(_personal_keys() if self.is_move else ())}) | scanned
            found.append(applying.corrected(self.db, scanned, rule))
        return found

    def _edit(self, uid: str, study: Attributes, instances: list[Attributes], wanted: Mapping[str, str]) -> Edit | None:
        kept, now = indexed_keys().by_level[Level.STUDY], instances[0] | study
        if self.is_move:  # In full, since instances that come later may have values that these lack.
            cleared = personal.cleared_by_move(now, dict(wanted))
            changes = {key: text for key, text in cleared.items() if values.is_editable(key)} | dict(wanted)
        else:
            # What the index does not keep may be in the files, so it counts as different until an edit has set it.
            changes = {
                key: text
                for key, text in wanted.items()
                if any((one.get(key) or "") != text or (key not in kept and key not in one) for one in instances)
            }
            if changes.keys() & _DATES and now.get("PatientAge") and "PatientAge" not in wanted:
                age = personal.age_at_study({**now, **changes})
                changes |= {"PatientAge": age} if age not in ("", now["PatientAge"]) else {}
        if self.checks_dates:
            _check_dates(uid, now, changes)
        before = {key: text_of(now, key) for key in (*changes, *scope.IDENTITY_KEYS) if key in kept or key in now}
        return Edit(uid, scope.identities_for(instances), changes, before) if changes else None


def _check_dates(uid: str, now: Attributes, changes: dict[str, str]) -> None:
    is_comparable = "StudyDate" in changes or (
        "PatientBirthDate" in changes and text_of(now, "StudyDate") > _UNSET_CLOCK
    )
    if is_comparable and plausibility.is_born_after_study({**now, **changes}):
        raise PrivateError(
            f"PatientBirthDate would be after the StudyDate of study {uid}; correct the one that is wrong"
        )


@cache
def _personal_keys() -> list[str]:
    return [key for key in keyword_dict if key and personal.is_cleared_by_move(tag_of(key)) and values.is_editable(key)]

"""Limit what a station may see to the studies that match its conditions."""

import sqlite3

from appliance.archive.attributes.keys import Keys, Level
from appliance.archive.attributes.matching import BadKeyError, Rules, compile_keys
from appliance.archive.database.tables import study_table
from appliance.archive.search.computed import COMPUTED, Compute
from appliance.encoding.dataset.attributes import Attributes
from appliance.settings.rules.conditions import Conditions


class Restriction:
    def __init__(self, conditions: Conditions, keys: Keys) -> None:
        """Compile the conditions.

        Raises BadKeyError, so that a condition that cannot be tested shows nothing instead of everything.
        """
        self.wanted: Attributes = dict(conditions)
        for keyword in self.wanted.keys() - keys.by_level[Level.STUDY] - COMPUTED[Level.STUDY].keys():
            raise BadKeyError(f"a restriction on {keyword} needs STUDY:{keyword} in extra_query_keys")
        self.matches = compile_keys(self.wanted, Rules())

    def allows(self, db: sqlite3.Connection, study: int) -> bool:
        if not self.wanted:
            return True
        computed: Attributes = {key: one(db, study) for key, one in COMPUTED[Level.STUDY].items() if key in self.wanted}
        return self.matches(study_table.get(db, study).attributes | computed)

    def allows_uid(self, db: sqlite3.Connection, study_uid: str) -> bool:
        """Tell whether the study with this UID exists and may be seen.

        One that came with two identities must match with both.
        """
        rows = study_table.rows_of(db, study_uid)
        return bool(rows) and all(self.allows(db, row) for row in rows)

    def narrowed(self, key: str, compute: Compute) -> Compute:
        """Return `compute`, changed so that a patient's counts cover only the studies that may be seen."""
        if not self.wanted or not key.startswith("NumberOfPatientRelated"):
            return compute
        of_study = COMPUTED[Level.STUDY].get(key.replace("Patient", "Study"), lambda db, row: "1")

        def count(db: sqlite3.Connection, patient: int) -> str:
            rows = [study.id for study in study_table.of_patient(db, patient)]
            return str(sum(int(of_study(db, row)) for row in rows if self.allows(db, row)))

        return count

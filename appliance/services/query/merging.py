"""Join other archives' answers to ours: each entity once, and in the form that the caller asked for."""

import sqlite3

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level
from appliance.archive.correction_records import correction_table, scope
from appliance.archive.database import identities
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of
from appliance.settings.stations import Station
from appliance.settings.values import Settings

_AVAILABILITY = "InstanceAvailability"


class Merger:
    """Removes duplicates from the answers to one C-FIND, and rewrites those from other archives."""

    def __init__(self, asked: Attributes, level: Level, settings: Settings) -> None:
        # Without its creator's dictionary, a private key's type would be lost on the way.
        self._asked = {key: value for key, value in asked.items() if not tag_of(key) & 0x10000}
        self._asked.pop("SpecificCharacterSet", None)
        self._level, self._settings = level, settings
        self._seen: dict[str, list[tuple[str, ...]]] = {}

    def question(self) -> Attributes:
        """Return the identifier to send to other archives: the caller's, plus the keys that tell entities apart."""
        keys = scope.IDENTITY_KEYS if self._level is Level.PATIENT else [UNIQUE_KEYS[self._level]]
        return {**dict.fromkeys(keys, ""), **self._asked, "QueryRetrieveLevel": self._level.name}

    def is_new(self, entity: Attributes) -> bool:
        """Tell whether an entity has not been seen before, and remember it."""
        key = text_of(entity, UNIQUE_KEYS[self._level])
        identity = identities.of(entity, self._settings.patient_identity) if self._level is Level.PATIENT else ()
        seen = self._seen.setdefault(key, [])
        if key and any(identities.agree(identity, other) for other in seen):
            return False
        seen.append(identity)
        return True

    def is_overruled(self, db: sqlite3.Connection, answer: Attributes) -> bool:
        """Tell whether another archive's answer is about something edited or deleted here, which must not come back."""
        uid = text_of(answer, UNIQUE_KEYS[self._level])
        if self._level is Level.STUDY:
            return correction_table.overrules_study(db, uid)
        return self._level is Level.IMAGE and correction_table.overrules_instance(db, uid)

    def as_ours(self, station: Station, answer: Attributes) -> Attributes:
        """Rewrite another archive's answer for our caller.

        If we forward moves to that archive, the answer names us to retrieve from, and is near-line at best (EA
        4.2.1.4.3).
        """
        told = {key: answer[key] for key in (*self._asked, _AVAILABILITY) if key in answer}
        told["RetrieveAETitle"] = text_of(answer, "RetrieveAETitle") or station.ae_title
        if station.forward_moves:
            told["RetrieveAETitle"] = self._settings.ae_title
            if _AVAILABILITY in (told | self._asked) and text_of(told, _AVAILABILITY) not in ("OFFLINE", "UNAVAILABLE"):
                told[_AVAILABILITY] = "NEARLINE"
        return told | {"QueryRetrieveLevel": self._level.name}

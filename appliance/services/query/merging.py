"""Join other archives' answers to ours: each entity once, and in the form that the caller asked for."""

import sqlite3

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level
from appliance.archive.correction_records import correction_table
from appliance.archive.database import identities
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of
from appliance.settings.stations import Station
from appliance.settings.values import Settings

_AVAILABILITY = "InstanceAvailability"


class Merger:
    def __init__(self, asked: Attributes, level: Level, settings: Settings) -> None:
        # Without its creator's dictionary, a private key's type would be lost on the way.
        self._asked = {key: value for key, value in asked.items() if not tag_of(key) & 0x10000}
        self._asked.pop("SpecificCharacterSet", None)
        self._level, self._settings = level, settings
        self._seen: dict[str, list[tuple[str, ...]]] = {}

    def question(self) -> Attributes:
        """The caller's, with the keys that tell one entity from another."""
        keys = correction_table.IDENTITY_KEYS if self._level is Level.PATIENT else [UNIQUE_KEYS[self._level]]
        return {**dict.fromkeys(keys, ""), **self._asked, "QueryRetrieveLevel": self._level.name}

    def is_new(self, entity: Attributes) -> bool:
        """It is not, the next time."""
        key = text_of(entity, UNIQUE_KEYS[self._level])
        identity = identities.of(entity, self._settings.patient_identity) if self._level is Level.PATIENT else ()
        seen = self._seen.setdefault(key, [])
        if key and any(identities.agree(identity, other) for other in seen):
            return False
        seen.append(identity)
        return True

    def is_overruled(self, db: sqlite3.Connection, answer: Attributes) -> bool:
        """What was edited or deleted here does not come back as another archive has it."""
        uid = text_of(answer, UNIQUE_KEYS[self._level])
        if self._level is Level.STUDY:
            return correction_table.is_corrected(db, uid)
        return self._level is Level.IMAGE and correction_table.was_deleted(db, uid)

    def as_ours(self, station: Station, answer: Attributes) -> Attributes:
        """What we can have moved is ours to retrieve, and near-line at best (EA 4.2.1.4.3)."""
        told = {key: answer[key] for key in (*self._asked, _AVAILABILITY) if key in answer}
        told["RetrieveAETitle"] = text_of(answer, "RetrieveAETitle") or station.ae_title
        if station.forward_moves:
            told["RetrieveAETitle"] = self._settings.ae_title
            if _AVAILABILITY in (told | self._asked) and text_of(told, _AVAILABILITY) not in ("OFFLINE", "UNAVAILABLE"):
                told[_AVAILABILITY] = "NEARLINE"
        return told | {"QueryRetrieveLevel": self._level.name}

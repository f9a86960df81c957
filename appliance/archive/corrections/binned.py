"""Find the deleted instances in the bin, and their patients. The index files them under none, so headers are read."""

import sqlite3
from collections.abc import Callable, Collection, Iterator

from appliance.archive.correction_records import applying, correction_table
from appliance.archive.database import identities
from appliance.archive.database.tables import bin_table, patient_table
from appliance.archive.indexing.refile import Headers
from appliance.encoding.dataset.attributes import Attributes, text_of


def instances_of(db: sqlite3.Connection, headers: Headers, deletion: int) -> Iterator[Attributes]:
    """Yield the edited attributes of each readable file that a deletion has put in the bin."""
    for entry in filter(None, map(headers.of, bin_table.files_of(db, deletion))):
        yield applying.corrected(db, entry.scanned, headers.configuration.settings.patient_identity)


def of_patient(
    db: sqlite3.Connection, headers: Headers, row: int, studies: Collection[str] | None, tick: Callable[[], None]
) -> dict[str, list[Attributes]]:
    """The instances in the bin that are this stored patient's, by study. None for `studies` means all.

    One that could as well be another person's with the same ID is left out, as it is when it arrives.
    """
    rule = headers.configuration.settings.patient_identity
    patient_id, stored = patient_table.get(db, row)
    own, found = identities.of(stored, rule), list[tuple[tuple[str, ...], Attributes]]()
    for known in correction_table.in_bin(db):
        deletion = known.correction.deletion
        if not deletion or (studies is not None and deletion.study not in studies):
            continue
        if deletion.patient["PatientID"] != patient_id and not correction_table.was_ever_edited(db, deletion.study):
            continue
        for attributes in instances_of(db, headers, known.number):
            tick()
            identity = identities.of(attributes, rule)
            if text_of(attributes, "PatientID") == patient_id and identities.agree(identity, own):
                found.append((identity, attributes))

    stored_others = [
        identities.of(one.attributes, rule) for one in identities.with_id(db, patient_id) if one.row != row
    ]
    in_bin = {identity for identity, _ in found}

    def is_certain(identity: tuple[str, ...]) -> bool:
        fits_another = bool(patient_id) and any(identities.agree(identity, other) for other in stored_others)
        return identity == own or (not fits_another and all(identities.agree(identity, other) for other in in_bin))

    certain, by_study = set(filter(is_certain, in_bin)), dict[str, list[Attributes]]()
    for attributes in (attributes for identity, attributes in found if identity in certain):
        by_study.setdefault(text_of(attributes, "StudyInstanceUID"), []).append(attributes)
    return by_study

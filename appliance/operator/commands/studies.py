"""Search what is stored."""

import itertools
import re
from typing import TYPE_CHECKING, Any

from appliance.deferred import deferred_imports
from appliance.errors import NotFoundError
from appliance.operator.context import CommandContext
from appliance.operator.present import Text
from appliance.operator.table import Access, argument, checked, command, limit_option

with deferred_imports():
    from appliance.archive.attributes import keys as attributes_keys
    from appliance.archive.attributes import matching
    from appliance.archive.database import identities
    from appliance.archive.database.tables import damage_table, series_table
    from appliance.archive.search import computed as search_computed
    from appliance.archive.search import query

if TYPE_CHECKING:
    from appliance.archive.attributes.keys import Level

COLUMNS = {
    "date": "StudyDate",
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "accession": "AccessionNumber",
    "modalities": "ModalitiesInStudy",
    "description": "StudyDescription",
    "instances": "NumberOfStudyRelatedInstances",
    "uid": "StudyInstanceUID",
}
_STORED = COLUMNS | {
    "time": "StudyTime",
    "born": "PatientBirthDate",
    "sex": "PatientSex",
    "referrer": "ReferringPhysicianName",
    "institution": "InstitutionName",
    "availability": "InstanceAvailability",
    "volume_needed": "StorageMediaFileSetID",
}
SERIES_COLUMNS = {
    "number": "SeriesNumber",
    "modality": "Modality",
    "description": "SeriesDescription",
    "instances": "NumberOfSeriesRelatedInstances",
    "uid": "SeriesInstanceUID",
}
WHOSE = argument("--patient", "whose, if the UID came with several identities", metavar="PATIENT", type=str.strip)


def days(text: str) -> str:
    """Convert a typed day or range of days to a query key."""
    day = r"([0-9]{4})-?(0[1-9]|1[0-2])-?(0[1-9]|[12][0-9]|3[01])"
    if not (match := re.fullmatch(rf"(?:{day})?(\.\.|-)?(?:(?<=[.-]){day})?", text.strip())) or len(text) < 8:
        raise ValueError("expected a day such as 2026-12-21, or a range such as 2026-12-01..2026-12-21")
    return "".join(part or "" for part in match.groups()).replace("..", "-")


FILTERS = (
    argument("--name", "how the patient's name begins, or a pattern with * and ?", metavar="TEXT", default=""),
    argument("--id", "the patient's ID", metavar="TEXT", dest="patient_id", default=""),
    argument("--accession", "the accession number", metavar="TEXT", default=""),
    argument("--date", "a day or a range of days", metavar="DAY", type=checked(days)),
    argument("--modality", "such as CT", metavar="CODE", default="", type=str.upper),
    limit_option(20),
)


def wanted(name: str, patient_id: str, accession: str, date: str | None, modality: str) -> dict[str, Any]:
    return {
        "PatientName": name if not name or re.search(r"[*?]", name) else re.sub(r", *", "^", name.strip()) + "*",
        "PatientID": patient_id,
        "AccessionNumber": accession,
        "StudyDate": date or "",
        "ModalitiesInStudy": modality,
    }


def brief_list(found: dict[str, Any]) -> object:
    lines = Text()
    for one in found["studies"]:
        facts = [one[key] for key in ("date", "patient_name", "patient_id", "accession", "modalities")]
        tier = (
            "" if one.get("availability", "ONLINE") == "ONLINE" else f"  {one['availability']} {one['volume_needed']}"
        )
        damaged = f"  {one['damaged']} with a damaged copy" if one.get("damaged") else ""
        lines += [
            "  ".join([*filter(None, facts), f"{one['instances'] or '?'} instances"]),
            f"  {one['uid']}{tier}".rstrip() + damaged,
        ]
    if found["more"]:
        lines.append("There are more: narrow the search, or raise --limit.")
    return lines or "No study matches."


@command(
    "study list",
    *FILTERS,
    argument("--description", "text in the study's description", metavar="TEXT", default=""),
    access=Access.READ,
    examples=["--name doe", "--date 2026-12-01..2026-12-21 --modality CT"],
    brief=brief_list,
)
def study_list(context: CommandContext, limit: int, description: str, **filters: Any) -> dict[str, object]:
    """Search the studies. The last to arrive comes first."""
    keys = wanted(**filters) | {"StudyDescription": f"*{description}*"}
    studies = search(context, attributes_keys.Level.STUDY, keys, _STORED, limit + 1)
    return {"studies": studies[:limit], "more": len(studies) > limit}


@command(
    "study show",
    argument("uid", "its UID in `study list`", metavar="UID"),
    WHOSE,
    access=Access.READ,
    examples=["1.2.840.113619.2.55.3.1"],
)
def study_show(context: CommandContext, uid: str, patient: str | None) -> dict[str, object]:
    """Show a study and its series."""
    keys = {"StudyInstanceUID": uid.strip()}
    is_exact = re.fullmatch(r"[^*?\\]+", uid.strip())
    studies = search(context, attributes_keys.Level.STUDY, keys, _STORED, patient=patient) if is_exact else []
    if not studies:
        raise NotFoundError(f"there is no study {uid}; `study list` shows them")
    if len(studies) > 1:  # Contradicting identities are kept apart.
        return {"note": "this UID came with several identities; see `conflicts`", "studies": studies}
    return {
        **studies[0],
        "series": search(context, attributes_keys.Level.SERIES, keys, SERIES_COLUMNS, patient=patient),
    }


def search(
    context: CommandContext,
    level: "Level",
    keys: dict[str, Any],
    columns: dict[str, str],
    limit: int | None = None,
    patient: str | None = None,
) -> list[dict[str, Any]]:
    with context.storage() as storage, storage.reading() as db:
        matches = query.Query(db, level, keys, storage.partition.keys(), matching.Rules()).matches(
            context.dialog.waiting
        )
        if patient:
            chosen = identities.named(db, patient).row
            matches = (match for match in matches if match[0].row == chosen)
        rows = []
        for *_, record in itertools.islice(matches, limit):
            computed = {
                key: search_computed.COMPUTED[level][key](db, record.row)
                for key in search_computed.COMPUTED[level].keys() & columns.values()
            }
            row: dict[str, Any] = {name: (record.attributes | computed).get(key, "") for name, key in columns.items()}
            if level < attributes_keys.Level.IMAGE:
                row["instances"] = int(row["instances"])
            if level is attributes_keys.Level.STUDY:
                row["damaged"] = damage_table.count_in_study(db, record.row)
            if level is attributes_keys.Level.SERIES:
                row["images"] = series_table.count_images(db, record.row)
            rows.append(row)
        return rows

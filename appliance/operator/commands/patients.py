"""Commands that show stored patients, and the identities that contradict each other."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from appliance.deferred import deferred_imports
from appliance.operator.context import CommandContext
from appliance.operator.present import Text
from appliance.operator.table import Access, argument, command

with deferred_imports():
    from appliance.archive.database import identities

if TYPE_CHECKING:
    from appliance.archive.database.identities import Patient

_COLUMNS = {"name": "PatientName", "issuer": "IssuerOfPatientID", "born": "PatientBirthDate", "sex": "PatientSex"}


@command(
    "patient show",
    argument(
        "name", "a Patient ID, a handle, or the UID of one of the patient's studies", metavar="ID", type=str.strip
    ),
    access=Access.READ,
    examples=["4711"],
)
def patient_show(context: CommandContext, name: str) -> object:
    """Show the people who have this ID or this study, each with the handle that names them alone."""
    with context.volume() as volume, volume.partition().reading() as db:
        found = (identities.with_id(db, name) if name else []) or identities.of_study(db, name)
        return [_describe(patient) for patient in found or [identities.named(db, name)]]


def _brief(conflicts: list[dict[str, Any]]) -> object:
    lines = Text()
    for conflict in conflicts:
        lines.append(f"{conflict['kind']}:")
        for one in conflict["patients"]:
            lines.append("  " + "  ".join(filter(None, (one[key] for key in ("handle", *_COLUMNS)))))
            lines += [f"    {uid}" for uid in one["studies"] if uid in conflict["study_uids"]]
    return Text([*lines, "Mend them with `patient merge`, `patient edit` or `study move`."]) if lines else "none"


@command("conflicts", access=Access.READ, brief=_brief)
def conflicts(context: CommandContext) -> list[dict[str, object]]:
    """List the studies whose identities contradict each other, with the patients that they are filed under."""
    found: list[dict[str, object]] = []
    with context.volume() as volume, volume.partition().reading() as db:
        for conflict in identities.conflicts(db, context.settings.load().settings.patient_identity):
            owners = {one.row: one for uid in conflict.study_uids for one in identities.of_study(db, uid)}
            found.append(asdict(conflict) | {"patients": [_describe(owners[row]) for row in sorted(owners)]})
    return found


def _describe(patient: "Patient") -> dict[str, object]:
    values = {name: patient.attributes.get(key, "") for name, key in _COLUMNS.items()}
    values["id"] = patient.attributes.get("PatientID", "")
    return {"handle": patient.handle, **values, "studies": list(patient.studies.values())}

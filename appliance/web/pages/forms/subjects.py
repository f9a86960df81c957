"""Describe whom or what an action concerns, for the person to check first, and supply its form's initial values."""

from markupsafe import Markup

from appliance.web.pages import wording
from appliance.web.pages.asking import result_of
from appliance.web.pages.forms import states
from appliance.web.pages.forms.action import Facts
from appliance.web.pages.forms.fields import Typed

_NAME, _DAY = "Family^Given^Middle", "such as 1970-01-31"
PATIENT_FIELDS = {
    "PatientName": ("Patient's name", _NAME),
    "PatientID": ("Patient ID", ""),
    "PatientBirthDate": ("Birth date", _DAY),
    "PatientSex": ("Sex", "M, F or O"),
}
STUDY_FIELDS = PATIENT_FIELDS | {
    "AccessionNumber": ("Accession number", ""),
    "StudyDescription": ("Description", ""),
    "StudyDate": ("Study date", _DAY),
    "ReferringPhysicianName": ("Referring physician", _NAME),
}
ORDER_FIELDS = PATIENT_FIELDS | {
    "AccessionNumber": ("Accession number", ""),
    "RequestedProcedureDescription": ("Procedure", ""),
    "Modality": ("Modality", "such as CT"),
    "ScheduledStationAETitle": ("Station", "its AE title"),
    "ScheduledProcedureStepStartDate": ("Date", "today, if it is left empty"),
    "ScheduledProcedureStepStartTime": ("Time", "such as 14:30"),
}
ENTRY_FIELDS = ORDER_FIELDS | {"ScheduledProcedureStepStartDate": ("Date", _DAY)}
_PATIENT_COLUMNS = ("patient_name", "patient_id", "born", "sex")
_ORDER_COLUMNS = (*_PATIENT_COLUMNS, "accession", "procedure", "modality", "station", "date", "time")
_STUDY_COLUMNS = (*_PATIENT_COLUMNS, "accession", "description", "date", "referrer")


def study(typed: Typed) -> Facts:
    found = states.find_study(typed)
    what = [wording.day(found["date"]), wording.several(found["modalities"]), found["description"]]
    return [
        ("Patient", _who(found["patient_name"], found["patient_id"], found["born"])),
        ("Study", _joined(*what, wording.count(found["instances"], "instance"))),
    ]


def series(typed: Typed) -> Facts:
    found = result_of("series show", uid=typed.get("uid"), study=typed.get("study"), patient=typed.get("patient"))
    what = _joined(found["number"], found["modality"], found["description"])
    owner = study(Typed({"uid": typed.get("study", ""), "patient": typed.get("patient", "")}))
    return [*owner, ("Series", _joined(what, wording.count(len(found["instances"]), "instance")))]


def patient(typed: Typed) -> Facts:
    return [("Patient", _patient(typed.get("patient", "")))]


def merge(typed: Typed) -> Facts:
    return [("Wrong record", _patient(typed.get("patient", ""))), *_target("Right record", typed)]


def move(typed: Typed) -> Facts:
    return [*study(typed), *_target("Goes to", typed)]


def correction(typed: Typed) -> Facts:
    found = result_of("correction show", number=typed.get("number"))
    changes = [(one["attribute"], Markup(" → ").join(_either(one))) for one in found.get("changes", ())]
    whose = [("Patient", _who(found["patient_name"], found["patient_id"]))] if "patient_id" in found else []
    return [("Correction", _joined(found["what"], found["who"], found["when"])), *whose, *changes]


def job(typed: Typed) -> Facts:
    if not typed.get("number"):
        return []
    found = result_of("job show", number=typed["number"])
    return [("Job", _joined(found["id"], found["kind"], found["station"], found["state"], found["reason"]))]


def route(typed: Typed) -> Facts:
    found = states.route(typed)
    what = [f"to {', '.join(found['stations'])}", *map("=".join, found["when"].items()), found["hours"]]
    return [(f"Route {found['id']}", _joined(*what))]


def study_rule(typed: Typed) -> Facts:
    return _retention_rule("Study", states.study_rule(typed))


def series_rule(typed: Typed) -> Facts:
    return _retention_rule("Series", states.series_rule(typed))


def _retention_rule(kind: str, rule: states.Row) -> Facts:
    return [(f"{kind} rule {rule['id']}", _joined(f"keep {rule['keep']}", *map("=".join, rule["when"].items())))]


def order(typed: Typed) -> Facts:
    found = states.order(typed)
    what = _joined(wording.day(found["date"]), found["modality"], found["accession"], found["status"].lower())
    return [("Patient", _who(found["patient_name"], found["patient_id"])), ("Entry", what), ("Source", found["source"])]


def setting(typed: Typed) -> Facts:
    for one in (one for one in result_of("settings", explain=True) if one["setting"] == typed.get("key")):
        return [("Setting", one["setting"]), ("Meaning", one["meaning"]), ("Default", wording.setting(one["default"]))]
    return []


def station(typed: Typed) -> Facts:
    return [("AE title", typed.get("ae_title", "")), ("Host", typed.get("host", ""))]


def volume(typed: Typed) -> Facts:
    return [("Volume", typed.get("name", ""))]


def association(typed: Typed) -> Facts:
    found = states.find_association(typed)
    return [("Association", _joined(found["ae_title"], found["address"], found["activity"]))]


def alarm(typed: Typed) -> Facts:
    return [("Alarm", _joined(one["id"], one["state"], one["detail"])) for one in states.find_alarms(typed)]


def study_values(typed: Typed) -> dict[str, list[str]]:
    found = states.find_study(typed)
    return _editable(dict(zip(STUDY_FIELDS, (found[key] for key in _STUDY_COLUMNS), strict=True)))


def patient_values(typed: Typed) -> dict[str, list[str]]:
    found = states.find_patient(typed.get("patient", ""))
    return _editable(dict(zip(PATIENT_FIELDS, (found[key] for key in ("name", "id", "born", "sex")), strict=True)))


def order_values(typed: Typed) -> dict[str, list[str]]:
    found = states.order(typed)
    found["time"] = wording.clock(found["time"])
    return _editable(dict(zip(ENTRY_FIELDS, (found[key] for key in _ORDER_COLUMNS), strict=True)))


def station_values(typed: Typed) -> dict[str, list[str]]:
    found = states.station(typed)
    found["new_host"] = found["host"]
    found["restrict"] = "\n".join(map("=".join, found["restrict"].items()))
    return {key: [*value] if isinstance(value, list | tuple) else [str(value or "")] for key, value in found.items()}


def setting_value(typed: Typed) -> dict[str, list[str]]:
    return {"value": [wording.setting(result_of("settings").get(typed.get("key"), ""))]}


def _editable(values: dict[str, str]) -> dict[str, list[str]]:
    # A browser would take line breaks out of the field, which would then count as changed.
    return {key: [wording.day(text) if key.endswith("Date") else wording.plain(text)] for key, text in values.items()}


def _target(label: str, typed: Typed) -> Facts:
    return [(label, _patient(typed["target"]))] if typed.get("target") else []


def _patient(name: str) -> Markup:
    one = states.find_patient(name)
    return _joined(_who(one["name"], one["id"], one["born"]), wording.count(len(one["studies"]), "study"))


def _who(name: str, patient_id: str, born: str = "") -> Markup:
    return _joined(wording.person(name), patient_id, born and f"born {wording.day(born)}")


def _either(change: dict[str, str]) -> list[Markup]:
    return [wording.isolated(change[side] or "empty") for side in ("from", "to")]


def _joined(*parts: object) -> Markup:
    return Markup(" · ").join(wording.isolated(part) for part in parts if part)

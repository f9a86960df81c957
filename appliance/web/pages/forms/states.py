"""Read the objects that an action concerns, so that they can be compared.

An action's `state` is compared between its question and the answer, and leaves out what changes by itself, such as a
job's progress. What it has as `watched` is compared before and after its command.
"""

from typing import Any

from appliance.errors import AmbiguousError, NotFoundError
from appliance.web.pages import owners
from appliance.web.pages.asking import result_of, try_command
from appliance.web.pages.forms.fields import Typed

Row = dict[str, Any]

_STUDY_KEYS = ("uid", "patient_name", "patient_id", "born", "sex", "date", "accession", "description", "instances")


def find_study(typed: Typed) -> Row:
    """Return the study that the form names. Raises WhoseError if it has several patients and the form names none."""
    found: Row = result_of("study show", uid=typed.get("uid"), patient=typed.get("patient"))
    if "studies" in found:
        raise owners.WhoseError(typed["uid"], owners.owners_of(typed["uid"]), is_outdated=False)
    return found


def find_patient(name: str) -> Row:
    found: list[Row] = result_of("patient show", name=name)
    if len(found) > 1:
        handles = ", ".join(one["handle"] for one in found)
        raise AmbiguousError(f"{name} stands for several people; name one of {handles}")
    return found[0]


def find_association(typed: Typed) -> Row:
    return _numbered(result_of("association list"), typed, "association")


def find_alarms(typed: Typed) -> list[Row]:
    """Return the alarm that the form names, or every alarm if it names none."""
    return [one for one in result_of("alarm list") if typed.get("name", "") in ("", one["id"])]


def study(typed: Typed) -> object:
    found = find_study(typed)
    instances = [_instances(one["uid"], found["uid"], typed) for one in found["series"]]
    return [_only(found, *_STUDY_KEYS), sorted(instances)]


def series(typed: Typed) -> object:
    return [typed.get("patient"), _instances(typed.get("uid", ""), typed.get("study", ""), typed)]


def patient(typed: Typed) -> object:
    return _person(typed.get("patient", ""))


def move(typed: Typed) -> object:
    return [study(typed), _person(typed.get("target", ""))]


def merge(typed: Typed) -> object:
    return [patient(typed), _person(typed.get("target", ""))]


def station(typed: Typed) -> Row:
    return dict(result_of("station show", ae_title=typed.get("ae_title"), host=typed.get("host")))


def route(typed: Typed) -> Row:
    return _numbered(result_of("route list"), typed, "route")


def study_rule(typed: Typed) -> Row:
    return _numbered(result_of("retention list"), typed, "rule")


def series_rule(typed: Typed) -> Row:
    return _numbered(result_of("retention series list"), typed, "series rule")


def job(typed: Typed) -> object:
    return _only(result_of("job show", number=typed.get("number")), "id", "kind", "station", "subject", "created")


def order(typed: Typed) -> Row:
    return _numbered(result_of("worklist list", limit=10**6), typed, "entry")


def scheduled_patient(typed: Typed) -> object:
    return _only(order(typed), "patient_name", "patient_id")


def association(typed: Typed) -> object:
    """Return the values that identify an association. Its number is not enough: numbers restart with `serve`."""
    return _only(find_association(typed), "id", "ae_title", "address", "began")


def alarm(typed: Typed) -> object:
    return [[one["state"], one["since"]] for one in find_alarms(typed)]


def volume(typed: Typed) -> object:
    return [one["id"] for one in _volumes(typed)]


def retired(typed: Typed) -> object:
    return [one["retired"] for one in _volumes(typed)]


def is_in_use(typed: Typed) -> bool:
    return not any(one["retired"] for one in _volumes(typed))


def acknowledged(typed: Typed) -> object:
    return [one["acknowledged_by"] for one in find_alarms(typed)]


def pinned(typed: Typed) -> object:
    return result_of("study copies", uid=typed.get("uid"), patient=typed.get("patient"))["pinned"]


def deletions(typed: Typed) -> object:
    return [one["id"] for one in result_of("bin list")]


def _instances(uid: str, study_uid: str, typed: Typed) -> list[str]:
    """The UIDs of a series' instances. A series with no usable UID cannot be listed."""
    found = try_command("series show", uid=uid, study=study_uid, patient=typed.get("patient")).data
    return sorted(one["uid"] for one in found["instances"]) if found else []


def _person(name: str) -> object:
    found = find_patient(name)
    return [found["handle"], sorted(found["studies"])]


def _volumes(typed: Typed) -> list[Row]:
    return [one for one in result_of("volume list") if one["name"].upper() == typed.get("name", "").upper()]


def _numbered(rows: list[Row], typed: Typed, noun: str) -> Row:
    number = typed.get("number", "")
    if not (found := [one for one in rows if str(one["id"]) == number.strip()]):
        raise NotFoundError(f"there is no {noun} {number}")
    return found[0]


def _only(row: Row, *keys: str) -> list[object]:
    return [row[key] for key in keys]

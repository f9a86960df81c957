"""Choose the patient that a study's address means. One Study Instance UID can stand under several patients."""

from typing import Any

from appliance.errors import AmbiguousError
from appliance.web.pages.asking import try_command

Owner = dict[str, Any]  # A row of `patient show`.


class WhoseError(AmbiguousError):
    """The address names none of the study's patients, so a person has to choose."""

    def __init__(self, uid: str, owners: list[Owner], *, is_outdated: bool) -> None:
        self.uid, self.owners, self.is_outdated = uid, owners, is_outdated
        super().__init__(f"choose that study's patient, from {', '.join(one['handle'] for one in owners)}")


def owners_of(uid: str) -> list[Owner]:
    """The patients who have this study. There is none if it is not stored."""
    return [one for one in try_command("patient show", name=uid).data or () if uid.strip() in one["studies"]]


def choose(uid: str, owners: list[Owner], patient: str | None) -> Owner:
    """Return the study's patient with this handle or Patient ID, or its only patient if none is named.

    Raises WhoseError unless exactly one fits.
    """
    fitting = [one for one in owners if not patient or patient in (one["handle"], one["id"])]
    if len(fitting) != 1:
        raise WhoseError(uid, owners, is_outdated=not fitting)
    return fitting[0]

"""Fill an edit form with an object's values, and merge in what someone else changes while the form is open."""

from appliance.web.pages.forms.action import Action
from appliance.web.pages.forms.fields import Typed


def begin(action: Action, typed: Typed) -> None:
    """Fill a new form with the defaults and the object's values, and keep those values in hidden fields."""
    present = dict(action.start(typed))
    for key, values in ({one.name: list(one.default) for one in action.all_fields()} | present).items():
        if values:
            typed.setlistdefault(key, list(values))
    for one in action.all_fields() if present else ():
        typed[one.before] = one.text_in(Typed(present))


def catch_up(action: Action, typed: Typed) -> list[str]:
    """Give the fields that the person has left alone the object's present values.

    Returns a phrase for each field that both the person and someone else have changed, to different values.
    """
    if not (edited := [one for one in action.all_fields() if one.before in typed]):
        return []
    present, clashes = Typed(action.start(typed)), []
    for one in edited:
        before, wanted, now = typed[one.before], one.text_in(typed), one.text_in(present)
        if now == before:
            continue
        if wanted == before:
            typed.setlist(one.name, present.getlist(one.name))
        elif wanted != now:
            clashes.append(f"{one.label} is now {f'`{now}`' if now else 'empty'}")
        typed[one.before] = now
    return clashes

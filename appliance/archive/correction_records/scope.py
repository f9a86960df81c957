"""Decide which of a study's instances an edit applies to: those with the patient identity that it was made for.

An edit lists identities as lists of text, in three forms:

- the five values of `IDENTITY_KEYS` as they were read, which is the form that every version understands;
- the Patient ID and the normal form from `identities.of`, so that case and empty name components do not matter;
- only in journals of the first release, the five values with `ANY_BEYOND_ASCII` for each that was not ASCII.

A station's `charset` option changes how the same bytes read, and can be set after the edit. So an instance that is
read under that option is also known by its identity in the character set that it declares, which never changes.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress

from appliance.archive.correction_records.journal import Edit
from appliance.archive.database import identities
from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import AS_DECLARED, Attributes, items_of, text_of

IDENTITY_KEYS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")
ANY_BEYOND_ASCII = "\N{REPLACEMENT CHARACTER}"


def exact_identity(attributes: Attributes) -> list[str]:
    return [text_of(attributes, key) for key in IDENTITY_KEYS]


def loose_identity(attributes: Attributes) -> list[str]:
    """Return the identity in the first release's form, which is the same for all names beyond ASCII."""
    return [text if text.isascii() else ANY_BEYOND_ASCII for text in exact_identity(attributes)]


def identities_for(instances: Iterable[Attributes]) -> list[list[str]]:
    """Return the identities that a new edit lists, to apply to these instances and to later ones of that patient."""
    return [list(form) for form in sorted({tuple(form) for one in instances for form in _forms(one)})]


def holds_for(edit: Edit, attributes: Attributes, rule: Collection[str]) -> bool:
    """Whether the edit was made for this instance's patient. `rule` is the setting `patient_identity`."""
    if any(form in edit.identities for form in _forms(attributes)):
        return True
    if is_loose(edit):
        return loose_identity(attributes) in edit.identities and _is_patient_of(edit, attributes, rule)
    # A stub file keeps its text as it was read when the file was freed, perhaps under an earlier option.
    return AS_DECLARED in attributes and any(
        len(listed) == len(IDENTITY_KEYS) and all(map(_is_same_bytes, listed, exact_identity(_declared(attributes))))
        for listed in edit.identities
    )


def is_loose(edit: Edit) -> bool:
    """Tell whether the first release wrote this edit, and would have applied it to other names beyond ASCII too."""
    is_of_first_release = all(len(listed) == len(IDENTITY_KEYS) for listed in edit.identities)
    return is_of_first_release and any(ANY_BEYOND_ASCII in listed for listed in edit.identities)


def changed(attributes: Attributes, changes: dict[str, str]) -> Attributes:
    """Return the attributes with an edit's changes. A value that it sets loses its `AS_DECLARED` reading."""
    result = attributes | changes
    for declared in items_of(attributes, AS_DECLARED):
        result[AS_DECLARED] = [{key: value for key, value in declared.items() if key not in changes}]
    return result


def _forms(attributes: Attributes) -> list[list[str]]:
    readings = [attributes, _declared(attributes)] if AS_DECLARED in attributes else [attributes]
    return [
        form for one in readings for form in (exact_identity(one), [text_of(one, "PatientID"), *identities.of(one)])
    ]


def _declared(attributes: Attributes) -> Attributes:
    return attributes | next(iter(items_of(attributes, AS_DECLARED)), {})


def _is_patient_of(edit: Edit, attributes: Attributes, rule: Collection[str]) -> bool:
    """Tell whether an instance that matches a loose identity really belongs to the edit's patient.

    The values that a loose identity leaves out are in the edit's `before`.
    """

    def is_same(key: str) -> bool:
        then, now = edit.before.get(key, ""), text_of(attributes, key)
        if now.isascii() or any(_is_same_bytes(then, one) for one in (now, text_of(_declared(attributes), key))):
            return True
        if key != "PatientName":
            return False
        before, after = (identities.of(attributes | {key: name}, rule) for name in (then, now))
        return identities.agree(before, after) and (bool(then) or "name" not in rule)

    return all(map(is_same, IDENTITY_KEYS))


def _is_same_bytes(one: str, other: str) -> bool:
    """Whether one text is what the other's bytes read as in another character set.

    Text that declares no set, or a wrong one, is read as UTF-8 or Latin-1, so one side is taken to be in those.
    """
    if one == other or one.isascii() or other.isascii():
        return one == other
    for garbled, right in ((one, other), (other, one)):
        for fallback in ("latin-1", "utf-8"):
            with suppress(UnicodeError):
                if right in charsets.readings(garbled.encode(fallback)):
                    return True
    return False

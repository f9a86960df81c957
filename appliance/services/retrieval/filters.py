"""EA's private keys, by which a patient-level retrieve asks for only some of the studies (EA 4.2.1.4.4)."""

from appliance.archive.search.priors import Choice, modalities_of
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.services.refusal import RefusedError, offending
from appliance.wire.status import Status

CREATOR = "GEIIS PACS"

_ALGORITHM, _NEWEST, _OLDEST, _MONTHS, _EXCLUDED = "21", "22", "23", "24", "31"


def choice_of(identifier: Attributes) -> Choice | None:
    block = next((f"0907{at:02X}" for at in range(0x10, 0x100) if identifier.get(f"090700{at:02X}") == CREATOR), None)
    if not block:
        return None
    algorithm, newest, oldest, months = (
        _number(text_of(identifier, block + key)) for key in (_ALGORITHM, _NEWEST, _OLDEST, _MONTHS)
    )
    if algorithm > 3:
        raise RefusedError(
            Status.IDENTIFIER_DOES_NOT_MATCH,
            "the prefetch algorithm (0907,xx21) must be 0 to 3",
            offending(block + _ALGORITHM),
        )
    return Choice(
        months=months if algorithm == 1 else None,
        ends=(newest, oldest) if algorithm > 1 else None,
        for_each_modality=algorithm == 3,
        modalities=modalities_of(identifier) - {""} if algorithm == 3 else frozenset(),
        excluded=frozenset(uid.strip(" \0") for uid in text_of(identifier, block + _EXCLUDED).split("\\")),
    )


def _number(text: str) -> int:
    """Parse a private key's number, given as digits or as the two raw bytes of a US that came without its VR.

    Two raw bytes that look like digits would be a value over 12,000, so digits are read as text.
    """
    return int(text) if text.isascii() and text.isdigit() else int.from_bytes(text[:2].encode("latin-1"), "little")

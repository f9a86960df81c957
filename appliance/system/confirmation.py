"""The words that must be typed before anything is destroyed, and the code that binds them to what was shown."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence

from appliance.errors import UnconfirmedError

_CODE_DIGITS = 6


def require(
    typed: str,
    phrase: str,
    consequence: str,
    *,
    objects: Iterable[object] | None = None,
    shown: Sequence[Mapping[str, object]] = (),
) -> None:
    """Raise UnconfirmedError unless `typed` allows the action.

    `objects` identify exactly what the action reaches, in any order. The question then ends in a code made from them,
    and an answer with another code is refused, so the caller must act on these objects and no others. The words
    without a code are accepted too: that is how a script says "whatever is there". `shown` describes the objects.
    """
    code = "" if objects is None else code_of(objects)
    answer, words = typed.split(), phrase.split()
    if answer in (words, [*words, code]):
        return
    if code and answer and _is_code(answer[-1]):
        consequence = f"nothing was done, since this is no longer what was shown; {consequence}"
    raise UnconfirmedError(consequence, phrase, code, shown)


def code_of(objects: Iterable[object]) -> str:
    listed = sorted(json.dumps(one, sort_keys=True, default=str) for one in objects)
    return "@" + hashlib.sha256("\n".join(listed).encode()).hexdigest()[:_CODE_DIGITS]


def _is_code(word: str) -> bool:
    return word.startswith("@") and len(word) == 1 + _CODE_DIGITS

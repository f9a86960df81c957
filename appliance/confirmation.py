"""Require a typed phrase before anything is destroyed, with a code that binds it to the objects that were shown."""

import hashlib
import json
import re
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


def require_up_to(
    typed: str, phrase: str, consequence: str, newest: int, *, shown: Sequence[Mapping[str, object]] = ()
) -> int:
    """Require confirmation as `require` does, for numbered objects that keep arriving, so no two listings agree.

    The code is the newest number that was shown. Returns it: the caller must leave later objects alone.
    """
    *words, code = typed.split() or [""]
    if words == phrase.split() and re.fullmatch("@[0-9]{1,18}", code):
        return int(code[1:])
    if typed.split() != phrase.split():
        raise UnconfirmedError(consequence, phrase, f"@{newest}", shown)
    return newest


def code_of(objects: Iterable[object]) -> str:
    listed = sorted(json.dumps(one, sort_keys=True, default=str) for one in objects)
    return "@" + hashlib.sha256("\n".join(listed).encode()).hexdigest()[:_CODE_DIGITS]


def _is_code(word: str) -> bool:
    return word.startswith("@") and len(word) == 1 + _CODE_DIGITS

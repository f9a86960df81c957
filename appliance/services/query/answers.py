"""The identifier of a C-FIND response (PS3.4 C.4.1.1.3.2): the keys that were asked for, filled in from a match."""

import sqlite3
from collections.abc import Callable, Mapping

from appliance.archive.attributes.keys import Keys, Level
from appliance.archive.attributes.matching import Rules, Test, compile_keys, compile_private, is_universal
from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.archive.search.computed import COMPUTED, EA_CREATOR, PRIVATE, Compute
from appliance.archive.search.query import Match, level_of
from appliance.archive.search.restriction import Restriction
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.syntaxes import Layout

_ALWAYS_ANSWERED = frozenset({"QueryRetrieveLevel", "SpecificCharacterSet", "RetrieveAETitle"})
_ICON = "IconImageSequence"


class AnswerForm:
    """The keys that a C-FIND asks for and where each gets its value, worked out once and filled in for each match."""

    def __init__(
        self, asked: Attributes, level: Level, keys: Keys, rules: Rules, ae_title: str, restriction: Restriction
    ) -> None:
        self._asked, self._rules = asked, rules
        self._fixed: Attributes = {"QueryRetrieveLevel": level.name, "RetrieveAETitle": ae_title}
        self._stored: dict[str, Level] = {}
        self._computed: dict[str, tuple[Level, Compute]] = {}
        self.private_vrs: dict[str, str] = {}
        self._matched: list[str] = []
        self._wants_icon = level is Level.IMAGE and _ICON in asked
        self.complete = True  # Whether every key is supported. Those that are not are left out.
        for key in asked.keys() - _ALWAYS_ANSWERED - ({_ICON} if self._wants_icon else set()):
            home = level_of(key, level, keys)
            if home is None or home > level:
                self.complete &= self._add_private(key, level)
            elif key in COMPUTED[home]:
                self._computed[key] = (home, restriction.narrowed(key, COMPUTED[home][key]))
            else:
                self._stored[key] = home

    def fill(
        self, db: sqlite3.Connection, match: Match, icon_of: Callable[[StoredFile], list[Attributes]]
    ) -> Attributes:
        answer = dict(self._fixed)
        for key, level in self._stored.items():
            answer[key] = select(match[level].attributes.get(key, ""), self._asked[key], self._rules)
        for key, (level, compute) in self._computed.items():
            answer[key] = compute(db, match[level].row)
        if self._wants_icon:
            (file,) = instance_table.files_between(db, match[-1].row, match[-1].row)
            answer[_ICON] = select(icon_of(file), self._asked[_ICON], self._rules)
        return answer

    def private_test(self) -> Test:
        """Return the test of a filled answer against the private keys that have a value. Raises BadKeyError."""
        tests = [
            compile_private(key, text_of(self._asked, key), self.private_vrs[key], self._rules) for key in self._matched
        ]
        return lambda answer: all(test(answer) for test in tests)

    def _add_private(self, key: str, level: Level) -> bool:
        """Answer a private key in whichever block the caller reserved. False if it is not supported."""
        group, number = divmod(tag_of(key), 0x10000)
        if number < 0x100:
            return any(known[:2] == (text_of(self._asked, key), group) for known in PRIVATE)
        creator_key = f"{group:04X}{number >> 8:04X}"
        creator = text_of(self._asked, creator_key)
        private = PRIVATE.get((creator, group, number & 0xFF))
        if not private or level not in private.by_level:
            return False
        self._fixed[creator_key] = creator
        self._computed[key] = (level, private.by_level[level])
        self.private_vrs[key] = private.vr
        if creator == EA_CREATOR and not is_universal(text_of(self._asked, key).strip(" \0")):
            self._matched.append(key)
        return creator == EA_CREATOR or is_universal(self._asked[key])  # ARM's are returned, but not matched.


def encode_answer(
    answer: Attributes,
    asked: Attributes,
    asked_in: CharacterSet,
    layout: Layout,
    private_vrs: Mapping[str, str],
    site_charset: str = "",
) -> bytes:
    charset = charsets.for_answer(attributes.texts(answer), asked_in, site_charset)
    if charset.term or "SpecificCharacterSet" in asked:
        answer = answer | {"SpecificCharacterSet": charset.term}
    return attributes.encode(answer, layout, charset, private_vrs)


def select(stored: str | list[Attributes], wanted: str | list[Attributes], rules: Rules) -> str | list[Attributes]:
    """Return a stored value as a query asks for it.

    Of a sequence, that is the items that match, with the attributes that were asked for (PS3.4 C.2.2.2.6).
    """
    if isinstance(stored, str) or isinstance(wanted, str) or not any(wanted):
        return stored
    tests = [compile_keys(item, rules) for item in wanted if item]
    asked = {key: value for item in wanted for key, value in item.items() if not tag_of(key) & 0x10000}
    return [
        {key: select(item.get(key, ""), value, rules) for key, value in asked.items()}
        for item in stored
        if any(test(item) for test in tests)
    ]

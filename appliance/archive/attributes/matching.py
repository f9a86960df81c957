"""Attribute matching (PS3.4 C.2.2.2). An attribute that is absent or empty matches only a universal key."""

import fnmatch
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from appliance.archive.attributes import normal
from appliance.encoding.dataset import charsets
from appliance.encoding.dataset.attributes import NUMBER_FORMATS, UNSPLIT_VRS, Attributes, decode_value, text_of, vr_of
from appliance.settings.values import Settings

MAX_PATTERN_CHARACTERS = 1024
MAX_ALTERNATIVES = 256  # In one key that is not a list of UIDs.

Test = Callable[[Attributes], bool]
_ValueTest = Callable[[str], bool]


class BadKeyError(Exception):
    """A query key cannot be used for matching. The message names the key, never its value."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Rules:
    """The options that change how keys are matched."""

    ignore_name_case: bool = True
    combine_date_time: bool = False
    ignore_text_case: bool = False

    @classmethod
    def of(cls, settings: Settings, *, combine_date_time: bool) -> "Rules":
        """Return the rules for a peer's query. Retrieves, restrictions and the site's own rules keep the defaults."""
        return cls(settings.case_insensitive_names, combine_date_time, settings.case_insensitive_text)


def is_universal(wanted: str | list[Attributes]) -> bool:
    if isinstance(wanted, str):
        return not wanted.strip("*\\")
    return all(is_universal(value) for item in wanted for value in item.values())


def has_wildcard(text: str) -> bool:
    return "*" in text or "?" in text


def alternatives(text: str, vr: str) -> list[str]:
    if vr == "AT":  # Each value is two numbers: the group and the element.
        return re.findall(r"[^\\]+(?:\\[^\\]+)?", text)
    return [text] if vr in UNSPLIT_VRS else [value for value in text.split("\\") if value]


def compile_keys(keys: Attributes, rules: Rules) -> Test:
    """A test that passes if every key matches."""
    keys = {key: wanted for key, wanted in keys.items() if not is_universal(wanted)}
    tests = []
    if rules.combine_date_time:
        for date_key in [key for key in keys if vr_of(key) == "DA"]:
            time_key = date_key.replace("Date", "Time")
            pair = (text_of(keys, date_key), text_of(keys, time_key))
            if time_key != date_key and all(pair) and not re.search(r"[*?\\]", "".join(pair)):
                tests.append(_date_time_test(date_key, time_key, *pair))
                del keys[date_key], keys[time_key]
    tests += [_key_test(key, wanted, rules) for key, wanted in keys.items()]
    return lambda attributes: all(test(attributes) for test in tests)


def compile_private(key: str, wanted: str, vr: str, rules: Rules) -> Test:
    """A test of one private key, whose VR the dictionary does not have. Its value may have come without one."""
    if vr in NUMBER_FORMATS and _number(wanted) is None:
        wanted = decode_value(wanted.encode("latin-1", "replace"), vr, True, charsets.DEFAULT)
    return _key_test(key, wanted.strip(" \0"), rules, vr)


def parse_range(key: str, text: str, vr: str) -> tuple[str, str]:
    """The first and last moment that a single value or a range covers."""
    if len(text) <= 64:
        if (first := normal.moment(text, vr)) and (last := normal.moment(text, vr, latest=True)):
            return first, last
        for dash in (match.start() for match in re.finditer("-", text)):
            start, end = text[:dash].strip(), text[dash + 1 :].strip()
            first = normal.moment(start, vr) if start else "0" * normal.MOMENT_DIGITS[vr]
            last = normal.moment(end, vr, latest=True) if end else "9" * normal.MOMENT_DIGITS[vr]
            if first and last:
                return first, last
    raise BadKeyError(f"{key} is not a valid {'time' if vr == 'TM' else 'date'} or range", key)


def _key_test(key: str, wanted: str | list[Attributes], rules: Rules, vr: str = "") -> Test:
    if not isinstance(wanted, str):
        item_tests = [compile_keys(item, rules) for item in wanted if not is_universal([item])]
        return lambda attributes: (
            isinstance(items := attributes.get(key), list) and any(test(item) for item in items for test in item_tests)
        )
    vr = vr or vr_of(key)
    values = alternatives(wanted, vr)
    tests: list[_ValueTest]
    if vr == "UI" and not has_wildcard(wanted):
        tests = [frozenset(values).__contains__]
    elif len(values) > MAX_ALTERNATIVES or any(len(value) > MAX_PATTERN_CHARACTERS for value in values):
        raise BadKeyError(f"{key} is too long", key)
    else:
        tests = [_value_test(key, value, vr, rules) for value in values]
    return lambda attributes: any(
        test(stored) for stored in alternatives(text_of(attributes, key), vr) if stored for test in tests
    )


def _value_test(key: str, wanted: str, vr: str, rules: Rules) -> _ValueTest:
    if vr == "PN":
        return _name_test(wanted, rules.ignore_name_case)
    if vr in normal.MOMENT_DIGITS:
        return _moment_test(key, wanted, vr)
    if (vr in ("IS", "DS") or vr in NUMBER_FORMATS) and (number := _number(wanted)) is not None:
        return lambda stored: _number(stored) == number
    if rules.ignore_text_case:
        test = _text_test(normal.fold_letters(wanted))
        return lambda stored: test(normal.fold_letters(stored))
    return _text_test(wanted)


def _text_test(wanted: str) -> _ValueTest:
    if not has_wildcard(wanted):
        return wanted.__eq__
    # fnmatch's expressions do not backtrack without bound. Its third special character is made plain.
    expression = re.compile(fnmatch.translate(wanted.replace("[", "[[]")))
    return lambda stored: expression.match(stored) is not None


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def _moment_test(key: str, wanted: str, vr: str) -> _ValueTest:
    if has_wildcard(wanted):  # Not in the standard, but `2024*` can mean only one thing.
        test = _text_test(wanted)
        return lambda stored: test(stored) or test(normal.moment(stored, vr) or "")
    first, last = parse_range(key, wanted, vr)

    def within(stored: str) -> bool:
        if (moment := normal.moment(stored, vr)) is None:
            return False
        if vr == "TM" and first > last:  # A night shift, such as 2200-0600.
            return moment >= first or moment <= last
        return first <= moment <= last

    return within


def _date_time_test(date_key: str, time_key: str, dates: str, times: str) -> Test:
    """Match a date range and a time range as one period (PS3.4 C.2.2.2.5).

    It runs from the first date and time to the second date and time.
    """
    first, last = map(str.__add__, parse_range(date_key, dates, "DA"), parse_range(time_key, times, "TM"))

    def within(attributes: Attributes) -> bool:
        if not (date := normal.moment(text_of(attributes, date_key), "DA")):
            return False
        if time := normal.moment(text_of(attributes, time_key), "TM"):
            return first <= date + time <= last
        return first <= date + "0" * 12 and date + "235959999999" <= last  # Then the whole day has to be inside.

    return within


def _name_test(wanted: str, ignore_case: bool) -> _ValueTest:
    """Build the test for a person name.

    A query with one group matches any group of the name. With several, each matches its own.
    """
    tests = [_group_test(group, ignore_case) for group in normal.name_groups(wanted)]
    if len(tests) == 1:
        return lambda stored: any(map(tests[0], normal.name_groups(stored)))
    return lambda stored: all(
        test(group) for test, group in zip(tests, normal.name_groups(stored) + [""] * len(tests), strict=False)
    )


def _group_test(wanted: str, ignore_case: bool) -> _ValueTest:
    if not wanted:
        return lambda _: True
    # `Miller^*` has to match `Miller`, which is the same name as `Miller^`.
    patterns = [wanted]
    while len(patterns) < 5 and (shorter := re.sub(r"\^+\*+$", "", patterns[-1])) != patterns[-1]:
        patterns.append(shorter)
    forms: tuple[Callable[[str], str], ...] = (normal.fold_letters, normal.fold) if ignore_case else (str,)
    tests = [(form, _text_test(form(pattern))) for form in forms for pattern in patterns]
    return lambda stored: any(test(form(stored)) for form, test in tests)

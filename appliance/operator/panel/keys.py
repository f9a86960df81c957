"""Menus, number entry and messages for the front panel's display and its six keys."""

import textwrap
from collections.abc import Sequence

from appliance.system.cfa635 import COLUMNS, ROWS, Display, Key

TIMEOUT_S = 60
_STEPS = {Key.UP: 1, Key.DOWN: -1}


class LeftError(Exception):
    """The person pressed Exit, or walked away."""


def choose(display: Display, title: str, options: Sequence[str]) -> str:
    at = 0
    while True:
        first = max(0, at - (ROWS - 2))
        rows = [f"{'>' if number == at else ' '}{option}" for number, option in enumerate(options)]
        if (key := _key(display, [title, *rows[first:]])) is Key.ENTER:
            return options[at]
        at = (at - _STEPS.get(key, 0)) % len(options)


def digits(display: Display, title: str, text: str, *, secret: bool = False) -> str:
    """Let the person edit the digits in `text`. Up and down change the digit above the mark; left and right move it."""
    characters, places, at = list(text), [place for place, c in enumerate(text) if c.isdigit()], 0
    while True:
        place = places[at]
        shown = "".join("*" if secret and other != place else c for other, c in enumerate(characters))
        if (key := _key(display, [title, shown, " " * place + "^", "OK: done  X: cancel"])) is Key.ENTER:
            return "".join(characters)
        characters[place] = str((int(characters[place]) + _STEPS.get(key, 0)) % 10)
        at = (at + (key is Key.RIGHT) - (key is Key.LEFT)) % len(places)


def tell(display: Display, message: str) -> None:
    """Show a message one screen at a time, each until OK is pressed."""
    lines = textwrap.wrap(message, COLUMNS)
    for first in range(0, len(lines), ROWS):
        while _key(display, lines[first : first + ROWS]) not in (Key.ENTER, Key.DOWN):
            pass


def _key(display: Display, lines: Sequence[str]) -> Key:
    key = display.key(0)  # Someone who is ahead of the display need not wait for it.
    if not key:
        display.show(lines)
        key = display.key(TIMEOUT_S)
    if key is None or key is Key.EXIT:
        raise LeftError
    return key

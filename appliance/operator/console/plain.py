"""Line editing with no escape sequences. prompt_toolkit has neither completion nor history on such a terminal."""

import itertools
from collections.abc import Callable, Sequence

from appliance.operator.console.line import Line
from appliance.operator.present import render

MAX_LINE_CHARACTERS = 2000

_ERASE, _KILL, _END_OF_INPUT = ("\b", "\x7f"), "\x15", "\x04"
_EARLIER, _LATER = ("\x10", "\x1b[A", "\x1bOA"), ("\x0e", "\x1b[B", "\x1bOB")

Complete = Callable[[str], tuple[str, Sequence[str]]]  # The unfinished word, and what it could become.


class BreakError(Exception):
    """The terminal sent a BREAK, or runs at another speed."""


def read(
    line: Line,
    prompt: str,
    idle_s: float | None,
    *,
    secret: bool = False,
    history: Sequence[str] = (),
    complete: Complete | None = None,
    heed_break: bool = False,
) -> str:
    """Read one line, with editing, history and completion. Raises EOFError for Ctrl-D on an empty line."""
    line.write(prompt)
    text, recalled, dropped = "", len(history), False
    while (key := line.key(idle_s)) != "\r":
        wanted = text
        if key == "\0" and heed_break:
            raise BreakError
        if key == _END_OF_INPUT and not text:
            raise EOFError
        if key in _ERASE or key == _KILL:
            wanted, dropped = text[:-1] if key in _ERASE else "", dropped and key != _KILL
        elif key in _EARLIER + _LATER and history:
            recalled = min(max(recalled + (1 if key in _LATER else -1), 0), len(history))
            wanted = [*history, ""][recalled]
        elif key == "\t" and complete:
            wanted = _completed(line, prompt, text, complete)
        elif len(key) == 1 and (key.isprintable() or (secret and key > "\x7f")):
            dropped |= len(text) >= MAX_LINE_CHARACTERS
            wanted = (text + key)[:MAX_LINE_CHARACTERS]
        if not secret:
            _redraw(line, text, wanted)
        text = wanted
    line.write("\n")
    if dropped:  # Half a command must not run.
        line.write(f"That line was dropped: the limit is {MAX_LINE_CHARACTERS} characters.\n")
    return "" if dropped else text


def _completed(line: Line, prompt: str, text: str, complete: Complete) -> str:
    word, options = complete(text)
    shared = _shared_start(options) + (" " if len(options) == 1 else "")
    if len(shared) > len(word):
        return text.removesuffix(word) + shared
    if options:
        line.write(f"\n{render('  '.join(options), line.size.columns - 1, line.encoding)}{prompt}{text}")
    return text


def _redraw(line: Line, old: str, new: str) -> None:
    old, new = (text.encode(line.encoding, "replace").decode(line.encoding) for text in (old, new))
    kept = len(_shared_start([old, new]))
    line.write("\b \b" * (len(old) - kept) + new[kept:])


def _shared_start(texts: Sequence[str]) -> str:
    agreed = itertools.takewhile(lambda column: len(set(column)) == 1, zip(*texts, strict=False))
    return "".join(column[0] for column in agreed)

"""Line editing with prompt_toolkit, kept to what a VT100 can show. It is slow to import."""

import asyncio
import sys
import time
from collections.abc import Iterator, Sequence

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.data_structures import Size
from prompt_toolkit.document import Document
from prompt_toolkit.history import InMemoryHistory
from prompt_toolkit.output import ColorDepth
from prompt_toolkit.output.vt100 import Vt100_Output
from prompt_toolkit.shortcuts import CompleteStyle

from appliance.operator.console.line import IdleError, Line
from appliance.operator.console.plain import Complete


class _Completer(Completer):
    def __init__(self, complete: Complete) -> None:
        self._complete = complete

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        word, options = self._complete(document.text_before_cursor)
        return (Completion(f"{option} ", -len(word), display=option) for option in options)


def read(line: Line, prompt: str, idle_s: float, *, history: Sequence[str], complete: Complete) -> str:
    output = Vt100_Output(
        sys.stdout, lambda: Size(line.size.lines, line.size.columns), "vt100", ColorDepth.MONOCHROME, enable_cpr=False
    )
    session = PromptSession[str](
        prompt,
        output=output,
        history=InMemoryHistory(history),
        completer=_Completer(complete),
        complete_style=CompleteStyle.READLINE_LIKE,  # A menu is slow to draw at 9600 baud.
        complete_while_typing=False,
        # Each of these would be a way to a shell.
        enable_system_prompt=False,
        enable_open_in_editor=False,
        enable_suspend=False,
    )
    last_key = time.monotonic()

    def note_key(_: object) -> None:
        nonlocal last_key
        last_key = time.monotonic()

    async def end_when_idle() -> None:
        while (left_s := last_key + idle_s - time.monotonic()) > 0:
            await asyncio.sleep(left_s)
        session.app.exit(exception=IdleError)

    def start_clock() -> None:
        session.app.create_background_task(end_when_idle())

    session.app.key_processor.after_key_press += note_key
    # Its own handler of exceptions would print a traceback and wait for a key, with no time limit.
    text = session.prompt(pre_run=start_clock, set_exception_handler=False)
    line.note_return()
    return text

"""Give commands a folder to import from or export to. On the console, it is on the USB stick or optical disc."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext


@contextmanager
def medium(context: CommandContext, path: str, *, writable: bool) -> Iterator[Path]:
    """Yield the location that `path` names, borrowing the removable medium from `system` on the console.

    There `path` starts at the medium's top, and the medium can be pulled once the block has ended.
    """
    if not context.confined:
        yield Path(path)
        return
    try:
        yield Path(context.ask_system("borrow_medium", wanted=path, writable=writable, pid=os.getpid()))
    except BaseException:
        with suppress(ApplianceError):  # The first failure is the one to tell.
            context.ask_system("return_medium", pid=os.getpid())
        raise
    context.ask_system("return_medium", pid=os.getpid())

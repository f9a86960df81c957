"""Put off the import of large modules until they are used, so that a command starts quickly and `serve` stays small.

This is the only way in which an import is put off: none stands inside a function.
"""

import builtins
import importlib
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()


class DeferredModule:
    """Stands for a module, which is imported when one of its attributes is first read."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self.__name__), attribute)


class _DeferredPackage:
    """What `from package import module` takes its modules from."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, module: str) -> DeferredModule:
        return DeferredModule(f"{self.__name__}.{module}")


@contextmanager
def deferred_imports() -> Iterator[None]:
    """Put off the imports in the block, which stands at the top of a module.

    Only modules can be put off: write `import numpy` or `from package import module`, and not a class or a function.
    Type checkers and import-linter see ordinary imports. `importlib.util.LazyLoader` would not do: it imports a
    module's packages at once, and is not safe among threads before Python 3.12.
    """
    importer = sys._getframe(2).f_globals  # Past `contextmanager`'s frame.

    def put_off(
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> Any:
        if globals is not importer:  # Another thread's import.
            return ordinary(name, globals, locals, fromlist or (), level)
        return _DeferredPackage(name) if fromlist else DeferredModule(name)

    with _lock:
        ordinary, builtins.__import__ = builtins.__import__, put_off
        try:
            yield
        finally:
            builtins.__import__ = ordinary

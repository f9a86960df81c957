"""Numbered migrations: what the index, the journal of corrections and the settings file have in common.

docs/compatibility.md has the policy, and tells how to add one.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from appliance.settings.data_directory.label import FIRST_FORMAT

T = TypeVar("T")


@dataclass(frozen=True)
class Migration(Generic[T]):
    """One change to stored data. Once it is released, neither its number nor its effect changes.

    `format` is the oldest data format whose software can use the result. The migration waits until the data has
    been raised to that format, so one that only adds to the data keeps the format that is current.
    """

    number: int
    apply: Callable[[T], None]
    format: int = FIRST_FORMAT


M = TypeVar("M", bound=Migration)  # type: ignore[type-arg]


def due(migrations: Iterable[M], applied: Collection[int], data_format: int) -> list[M]:
    """The migrations that have not been applied and that data of this format may have, in order."""
    waiting = (one for one in migrations if one.number not in applied and one.format <= data_format)
    return sorted(waiting, key=lambda one: one.number)

"""Choose the transfer syntax of each storage context in which the caller of a C-GET receives.

The choice is made before the caller says what it wants, and a context gets only one syntax. So the caller's first
choice stands only if no other would let us deliver more.
"""

import sqlite3
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass

from appliance.archive.database.tables import instance_table, totals_table
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.unavailable import UnavailableError
from appliance.encoding.convert import targets_of
from appliance.encoding.dataset import syntaxes

SAMPLE_INSTANCES = 20_000  # The index has no order by class, and an association must not wait for a walk of it all.


@dataclass(frozen=True)
class StoredSyntaxes:
    """The pairs of SOP class and transfer syntax that a partition is known to hold."""

    pairs: Set[tuple[str, str]] = frozenset()
    is_complete: bool = False

    def expected(self, sop_class: str) -> set[str]:
        """Return the syntaxes in which instances of the class may have to be read."""
        found = {syntax for one, syntax in self.pairs if one == sop_class}
        if found and self.is_complete:
            return found
        return found | (syntaxes.VIDEO if "Video" in syntaxes.name_of(sop_class) else {syntaxes.EXPLICIT})


def stored_syntaxes(volume: OnlineVolume) -> StoredSyntaxes:
    with suppress(UnavailableError, sqlite3.Error), volume.partition().reading() as db:
        pairs = instance_table.newest_classes_and_syntaxes(db, SAMPLE_INSTANCES)
        return StoredSyntaxes(pairs, totals_table.get(db).instances <= SAMPLE_INSTANCES)
    return StoredSyntaxes()


def choose(offered: Sequence[str], expected: Iterable[str], elsewhere: Set[str]) -> str:
    """Return the first of the offered syntaxes that delivers the most of what the class's other contexts cannot.

    `elsewhere` are the syntaxes of those contexts.
    """
    lacking = [targets for targets in map(targets_of, expected) if elsewhere.isdisjoint(targets)]
    return max(offered, key=lambda syntax: sum(syntax in targets for targets in lacking))

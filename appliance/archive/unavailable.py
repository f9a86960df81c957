"""The errors of a partition that cannot be used just now."""

import sqlite3

from appliance.errors import TryLaterError


class UnavailableError(TryLaterError):
    """The disk or its index cannot be used just now."""


class ReindexRunningError(TryLaterError):
    """The work has to wait until a reindex or a repair has ended."""


class DamagedIndexError(UnavailableError, sqlite3.DatabaseError):
    """The index is damaged. Raise it while the index is in use, and the partition has it repaired.

    `fault` and `obstacle` go into logs and alarms, so they must not quote a stored value.
    """

    def __init__(self, fault: str, obstacle: str = "") -> None:
        state = f"cannot be repaired yet: {obstacle}" if obstacle else "is being repaired"
        super().__init__(f"the index is damaged, and {state} ({fault})")
        self.fault = fault

"""The priority of a DIMSE request, which is also that of a job."""

from enum import IntEnum


class Priority(IntEnum):
    LOW = -1
    NORMAL = 0
    HIGH = 1

    @classmethod
    def from_wire(cls, number: int | None) -> "Priority":
        """Convert the Priority field of a DIMSE request (PS3.7 table 9.3-1)."""
        return {1: cls.HIGH, 2: cls.LOW}.get(number or 0, cls.NORMAL)

    @property
    def on_wire(self) -> str:
        return str(self % 3)

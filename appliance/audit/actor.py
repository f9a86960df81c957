"""Who did something that is audited."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Actor:
    name: str
    place: str  # A terminal, the front panel or the command line.

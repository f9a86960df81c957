"""The user or program to whom an audited action is attributed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Actor:
    name: str
    place: str  # A terminal, the front panel or the command line.

"""The geometry of the overview's bar charts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

HEIGHT = 100
_LEAST = 2  # So that a little is not taken for nothing.


@dataclass(frozen=True)
class Bar:
    place: int
    height: float
    label: str


@dataclass(frozen=True)
class Chart:
    places: int
    bars: list[Bar]
    peak: str


def chart(points: Sequence[tuple[str, float | None]], say: Callable[[float], str]) -> Chart:
    """Lay out a bar chart from pairs of label and amount, oldest first. The scale runs from zero to the highest."""
    top = max((amount or 0 for _, amount in points), default=0)
    bars = [
        Bar(place, round(max(HEIGHT * amount / top, _LEAST), 1), f"{label}: {say(amount)}")
        for place, (label, amount) in enumerate(points)
        if amount
    ]
    return Chart(len(points), bars, say(top))

"""Share the slots of `max_associations` among callers, so that none of them can lock the modalities out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from appliance.settings.values import Settings

GRACE_S = 2  # For a connection to bring its request, and for a sender to begin its next object.


class Rank(IntEnum):
    """What is known of a connection's peer. The lowest gives way first."""

    SILENT = 0  # Its association request has not come yet.
    STRANGER = 1  # It is not in the station table, and may only echo.
    ADMITTED = 2  # It is not in the station table, and `unknown_callers` lets it work.
    STATION = 3


class Claimant(Protocol):
    """A connection that has or wants a slot."""

    number: int
    address: str
    ae_title: str
    rank: Rank

    def idle_s(self) -> float | None:
        """How long it has held its slot without using it, or None while it is at work."""

    def give_way(self, reason: str) -> None:
        """End it, from another thread."""


@dataclass(frozen=True)
class Grant:
    """The outcome of a claim."""

    has_slot: bool
    displaced: Claimant | None = None  # It has lost its slot to the claimant, and must be ended.
    may_follow: bool = False  # A holder will give way if it stays idle for `GRACE_S`.


class SlotTable:
    """Who holds the ordinary and the reserved slots. It is not safe for several threads at once."""

    def __init__(self) -> None:
        self._ordinary: dict[int, Claimant] = {}
        self._reserved: set[int] = set()

    def holds(self, claimant: Claimant) -> bool:
        return claimant.number in self._ordinary or claimant.number in self._reserved

    def free(self, claimant: Claimant) -> None:
        self._ordinary.pop(claimant.number, None)
        self._reserved.discard(claimant.number)

    def claim_reserved(self, claimant: Claimant, settings: Settings) -> Grant:
        if len(self._ordinary) + len(self._reserved) < settings.max_associations:
            self._reserved.add(claimant.number)
        return Grant(self.holds(claimant))

    def claim(self, claimant: Claimant, settings: Settings) -> Grant:
        """Give the claimant an ordinary slot: its own, a free one, or that of a holder that gives way to it."""
        total, rank = _ordinary_slots(settings), claimant.rank
        had_slot = self._ordinary.pop(claimant.number, None) is not None
        alike = [one for one in self._ordinary.values() if one.rank is rank]
        is_past_share = rank <= Rank.STRANGER and len(alike) >= max(total // 2, 1)
        displaced = None
        if is_past_share or not (had_slot or len(self._ordinary) < total):
            rivals = [one for one in self._rivals(claimant, total) if one in alike or not is_past_share]
            if not (displaced := next(filter(_has_had_its_time, rivals), None)):
                return Grant(False, may_follow=any(one.rank >= Rank.ADMITTED for one in rivals))
            self.free(displaced)
        self._reserved.discard(claimant.number)
        self._ordinary[claimant.number] = claimant
        return Grant(True, displaced)

    def could_admit_station(self, address: str, settings: Settings) -> bool:
        """Tell whether it is worth reading a request from this address: not if it holds every slot as a station."""
        own = sum(one.rank is Rank.STATION and one.address == address for one in self._ordinary.values())
        return own < settings.max_associations

    def _rivals(self, claimant: Claimant, total: int) -> Iterator[Claimant]:
        """Yield the holders that would give way to the claimant, the first to go first."""
        if claimant.rank is Rank.SILENT:
            return

        def owner(one: Claimant) -> tuple[str, str]:  # Behind one address, the title tells callers apart.
            return one.address, one.ae_title if one.address == claimant.address else ""

        held = Counter(map(owner, self._ordinary.values()))
        share = max(total // 4, held[owner(claimant)] + 1)
        for one in sorted(self._ordinary.values(), key=lambda one: (one.rank, -held[owner(one)], -(one.idle_s() or 0))):
            if one.rank < claimant.rank or (one.rank is claimant.rank and held[owner(one)] > share):
                yield one


def _ordinary_slots(settings: Settings) -> int:
    return max(settings.max_associations - settings.reserved_associations, 1)


def _has_had_its_time(holder: Claimant) -> bool:
    return holder.rank is Rank.STRANGER or (holder.idle_s() or 0) >= GRACE_S

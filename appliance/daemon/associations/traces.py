"""Record each recent caller's last negotiation, for `station trace`.

Recording is always on, so an engineer need not ask anyone to send again.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from appliance import clock
from appliance.encoding.dataset.syntaxes import name_of
from appliance.errors import ApplianceError
from appliance.settings.stations import same_title
from appliance.wire.negotiation import LONGEST_UID, AssociationParameters, Rejection, Result

MAX_CALLERS = 64
MAX_SYNTAXES = 12  # For each context.

_RESULTS = {
    Result.USER_REJECTION: "no right",
    Result.NO_REASON: "gate closed",
    Result.ABSTRACT_SYNTAX_NOT_SUPPORTED: "class not offered",
    Result.TRANSFER_SYNTAXES_NOT_SUPPORTED: "no syntax in common",
}


@dataclass(frozen=True)
class _Proposal:
    id: int
    sop_class: str
    syntaxes: tuple[str, ...]
    syntax_count: int
    receives: bool
    result: int | None
    chosen: tuple[str, ...]

    def describe(self) -> dict[str, object]:
        more = self.syntax_count - len(self.syntaxes)
        refused = "-" if self.result is None else _RESULTS.get(Result(self.result))
        return {
            "id": self.id,
            "sop_class": name_of(self.sop_class) + (" (as SCP)" if self.receives else ""),
            "proposed": [*map(name_of, self.syntaxes), *([f"and {more} more"] if more else [])],
            "answer": refused or f"accepted: {name_of(self.chosen[0])}",
        }


@dataclass
class Trace:
    """One negotiation: what was proposed, what we answered, and how the association ended."""

    summary: dict[str, object]
    proposals: list[_Proposal]
    ending: str


class Traces:
    """The latest trace for each AE title and address, for up to MAX_CALLERS callers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: dict[tuple[str, str], Trace] = {}

    def record(
        self,
        address: str,
        request: AssociationParameters,
        answer: AssociationParameters | Rejection,
        reasons: Sequence[str],
    ) -> Trace:
        """Record a negotiation as the caller's latest.

        Only a bounded part of the request, which can be large, is kept.
        """
        accepted = answer if isinstance(answer, AssociationParameters) else None
        answers = {context.id: context for context in accepted.contexts} if accepted else {}
        proposals = [
            _Proposal(
                one.id,
                one.sop_class[:LONGEST_UID],
                tuple(syntax[:LONGEST_UID] for syntax in one.syntaxes[:MAX_SYNTAXES]),
                len(one.syntaxes),
                one.sop_class in request.roles and request.roles[one.sop_class].scp,
                answers[one.id].result if accepted else None,
                answers[one.id].syntaxes if accepted else (),
            )
            for one in request.contexts
        ]
        summary: dict[str, object] = {
            "when": clock.now(),
            "calling": request.calling,
            "address": address,
            "called": request.called,
            "implementation": request.implementation[: 2 * LONGEST_UID],
            "their_max_pdu": request.max_pdu_bytes or "no limit",
            "our_max_pdu": accepted and accepted.max_pdu_bytes,
            "answer": "accepted" if isinstance(answer, AssociationParameters) else _rejection(answer),
            "reasons": list(reasons),
        }
        trace = Trace(summary, proposals, "still open" if accepted else "rejected")
        with self._lock:
            self._latest.pop((request.calling, address), None)
            self._latest[request.calling, address] = trace
            if len(self._latest) > MAX_CALLERS:
                del self._latest[next(iter(self._latest))]
        return trace

    def describe(self, caller: str) -> dict[str, object]:
        with self._lock:
            found = [one for (title, at), one in self._latest.items() if same_title(title, caller) or at == caller]
        if not found:
            raise ApplianceError(
                f"{caller} has not called lately; let it call, and check its address and port if it has"
            )
        trace = found[-1]
        return trace.summary | {"ending": trace.ending, "contexts": [one.describe() for one in trace.proposals]}


def _rejection(rejection: Rejection) -> str:
    result, source, reason = rejection.value
    return f"rejected: {rejection.name.lower().replace('_', ' ')} (result {result}, source {source}, reason {reason})"

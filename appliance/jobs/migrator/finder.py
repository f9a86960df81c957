"""Query another archive for the migrator, and count or list a study's instances there."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial

from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.jobs.kinds.remote import FIND
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.conversation import Conversation
from appliance.wire.dimse import Operation, is_pending, request
from appliance.wire.framing import EndedError
from appliance.wire.status import Status


class _UncountableError(Exception):
    pass


class Finder:
    """Runs many Study Root C-FINDs over one association, which it opens when needed."""

    def __init__(self, station: Station, settings: Settings, tick: Callable[[], None]) -> None:
        self._call = partial(conversation.call, station, settings, FIND, tick)
        self._stack = ExitStack()
        self._peer: Conversation | None = None

    def close(self) -> None:
        self._peer = None
        self._stack.close()

    def ask(self, level: str, keys: Mapping[str, str], take: Callable[[Attributes], None]) -> int:
        """Run one query, pass each answer to `take`, and return the final status.

        A peer that breaks off, as some do when asked too much, has failed this query only.
        """
        may_be_stale = self._peer is not None
        peer = self._peer = self._peer or self._stack.enter_context(self._call())
        try:
            for response, answer in peer.stream(request(Operation.C_FIND, FIND), {**keys, "QueryRetrieveLevel": level}):
                may_be_stale = False
                if is_pending(response.status):
                    take(answer)
        except EndedError as error:
            peer.abort(error)
            self.close()
            return self.ask(level, keys, take) if may_be_stale else Status.PROCESSING_FAILURE
        return response.status

    def count(self, uid: str, silent_cap: int | None = None) -> int | None:
        """Count a study's instances, at the highest query level that gives a number. None if the peer does not say."""

        answers = partial(self._answers, uid, silent_cap)

        def in_series(series: Attributes) -> int:
            return integer_of(series, "NumberOfSeriesRelatedInstances") or len(
                answers("IMAGE", SeriesInstanceUID=text_of(series, "SeriesInstanceUID"), SOPInstanceUID="")
            )

        try:
            studies = answers("STUDY", NumberOfStudyRelatedInstances="")
            if all(counts := [integer_of(study, "NumberOfStudyRelatedInstances") or 0 for study in studies]):
                return sum(counts)
            return sum(map(in_series, answers("SERIES", SeriesInstanceUID="", NumberOfSeriesRelatedInstances="")))
        except _UncountableError:
            return None

    def instances(self, uid: str, silent_cap: int | None = None) -> dict[str, str]:
        """Return a study's SOP Instance UIDs, each with its series. Empty if the peer does not list them all."""
        answers = partial(self._answers, uid, silent_cap)
        try:
            found = {
                text_of(instance, "SOPInstanceUID"): series
                for series in [text_of(one, "SeriesInstanceUID") for one in answers("SERIES", SeriesInstanceUID="")]
                for instance in answers("IMAGE", SeriesInstanceUID=series, SOPInstanceUID="")
            }
        except _UncountableError:
            return {}
        return found if all(map(is_usable_uid, (*found, *found.values()))) else {}

    def _answers(self, uid: str, silent_cap: int | None, level: str, **keys: str) -> list[Attributes]:
        found: list[Attributes] = []
        if self.ask(level, {"StudyInstanceUID": uid} | keys, found.append) or len(found) == silent_cap:
            raise _UncountableError
        return found


def is_usable_uid(uid: str) -> bool:
    """Tell whether a UID is safe as a C-MOVE key. An empty key, a wildcard or a list might send anything."""
    return bool(uid) and not set(uid) & set("*?\\")

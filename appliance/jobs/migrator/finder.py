"""Query another archive for the migrator, and count or list a study's instances there."""

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial

from appliance.archive.attributes.keys import Level
from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.scu import models
from appliance.scu.models import Model, is_single_value
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.conversation import Conversation
from appliance.wire.dimse import Operation, is_pending, request
from appliance.wire.framing import EndedError
from appliance.wire.status import Status


class _UncountableError(Exception):
    pass


class Finder:
    """Runs many C-FINDs over one association, which it opens when needed.

    `owners` gives the Patient IDs of a study's UID. It is used only if the station's model needs them.
    """

    def __init__(
        self,
        station: Station,
        settings: Settings,
        tick: Callable[[], None],
        owners: Callable[[str], Collection[str]] = lambda uid: (),
    ) -> None:
        self._call = partial(models.call, station, settings, Operation.C_FIND, Level.STUDY, tick)
        self._owners = owners
        self._stack = ExitStack()
        self._open: tuple[Conversation, Model] | None = None

    def model(self) -> Model:
        """Return the model that the station has accepted. Raises CallError."""
        return self._association()[1]

    def close(self) -> None:
        self._open = None
        self._stack.close()

    def ask(self, level: str, keys: Mapping[str, str | list[Attributes]], take: Callable[[Attributes], None]) -> int:
        """Run one query, pass each answer to `take`, and return the final status.

        A peer that breaks off, as some do when asked too much, has failed this query only.
        """
        may_be_stale = self._open is not None
        peer, model = self._association()
        try:
            for response, answer in peer.stream(
                request(Operation.C_FIND, model.find), {**keys, "QueryRetrieveLevel": level}
            ):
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
        return found if all(map(is_single_value, (*found, *found.values()))) else {}

    def series(self, uid: str, silent_cap: int | None = None) -> list[str]:
        """Return a study's Series Instance UIDs. Empty if the peer does not list them all."""
        try:
            answers = self._answers(uid, silent_cap, "SERIES", SeriesInstanceUID="")
        except _UncountableError:
            return []
        found = list(dict.fromkeys(text_of(one, "SeriesInstanceUID") for one in answers))
        return found if all(map(is_single_value, found)) else []

    def _association(self) -> tuple[Conversation, Model]:
        self._open = self._open or self._stack.enter_context(self._call())
        return self._open

    def _answers(self, uid: str, silent_cap: int | None, level: str, **keys: str) -> list[Attributes]:
        model, found = self.model(), list[Attributes]()
        owners = self._owners(uid) if model.needs_patient and model.has(Level[level]) else ()
        if not (identifiers := model.identifiers({"StudyInstanceUID": uid, **keys}, owners)):
            raise _UncountableError
        for identifier in identifiers:
            before = len(found)
            if self.ask(level, identifier, found.append) or len(found) - before == silent_cap:
                raise _UncountableError
        return found

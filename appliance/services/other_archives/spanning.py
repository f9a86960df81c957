"""Put one query to several stations at once, each on a thread, and take their answers until a deadline."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing

from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import is_universal
from appliance.archive.search.restriction import Restriction
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import CancelledError
from appliance.scu.find import UnfinishedError, find
from appliance.scu.models import STUDY_ROOT_FIND
from appliance.services.other_archives.federation import Federation
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.outbound import CallError
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_TICK_S = 0.1


class Span:
    """One C-FIND that is put to several other archives in parallel."""

    def __init__(
        self, stations: Sequence[Station], settings: Settings, federation: Federation, restriction: Restriction
    ) -> None:
        self.faults: dict[str, str] = {}  # By title.
        self.is_capped = False  # A station has more than it gave.
        self._stations, self._settings, self._federation = stations, settings, federation
        self._restriction = restriction
        self._arrived = queue.SimpleQueue[tuple[Station, Attributes | Exception | None]]()
        self._closed = threading.Event()
        self._deadline = time.monotonic() + settings.span_timeout_s

    def ask(self, identifier: Attributes, model: str, most: int) -> "Span":
        for station in self._stations:
            threading.Thread(
                target=self._ask, args=(station, identifier, model, most), name="span", daemon=True
            ).start()
        return self

    def answers(self, tick: Callable[[], None]) -> Iterator[tuple[Station, Attributes]]:
        """Yield each answer with its station: all that came before the deadline, however long that takes."""
        waiting = set(self._stations)
        while waiting:
            tick()
            try:
                station, news = self._arrived.get(timeout=_TICK_S)
            except queue.Empty:
                if time.monotonic() > self._deadline:
                    break
                continue
            if isinstance(news, dict):
                yield station, news
            else:
                waiting.remove(station)
                self._note(station, news and str(news))
        for station in waiting:
            self._note(station, f"it did not finish in {self._settings.span_timeout_s} s")

    def close(self) -> None:
        """Stop the queries. Stations that are not done get a C-CANCEL, which nobody waits for."""
        self._closed.set()

    def _note(self, station: Station, fault: object) -> None:
        self._federation.note(station, str(fault) if fault else None)
        if fault:
            self.faults[station.ae_title] = str(fault)

    def _tick(self) -> None:
        if self._closed.is_set() or time.monotonic() > self._deadline:
            raise CancelledError

    def _ask(self, station: Station, identifier: Attributes, model: str, most: int) -> None:
        end: Exception | None = None
        try:
            with closing(self._visible(station, identifier, model)) as answers:
                for count, answer in enumerate(answers):
                    self._tick()
                    if count == most:
                        self.is_capped = True
                        break
                    self._arrived.put((station, answer))
        except CancelledError:
            return
        except CallError as error:
            # Orthanc says that it has reached its limit as if we had cancelled.
            if isinstance(error, UnfinishedError) and error.status in (Status.TOO_MANY_RESPONSES, Status.CANCELLED):
                self.is_capped = True
            else:
                end = error
        except Exception as error:
            log.exception("a query to %s met a fault of ours", station.ae_title)
            end = CallError(f"a fault on our side ({type(error).__name__})")
        self._arrived.put((station, end))

    def _visible(self, station: Station, identifier: Attributes, model: str) -> Generator[Attributes, None, None]:
        """Yield those of a station's answers that the caller's restriction allows.

        The station is not trusted to match by the restriction's keys: what it does not show to match is left out.
        """
        wanted = self._restriction.wanted
        if not wanted:
            yield from self._find(station, identifier, model)
        elif Level[text_of(identifier, "QueryRetrieveLevel")] <= Level.STUDY:
            narrowed = identifier | {key: wanted[key] for key in wanted if is_universal(identifier.get(key, ""))}
            with closing(self._find(station, narrowed, model)) as answers:
                yield from filter(self._restriction.matches, answers)
        elif not is_universal(uids := text_of(identifier, "StudyInstanceUID")):
            studies: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": uids}
            for study in list(self._visible(station, studies | {"PatientID": ""}, STUDY_ROOT_FIND)):
                uid = text_of(study, "StudyInstanceUID")
                below = identifier | {"StudyInstanceUID": uid}
                with closing(self._find(station, below, model, [text_of(study, "PatientID")])) as answers:
                    yield from (one for one in answers if text_of(one, "StudyInstanceUID") == uid != "")

    def _find(
        self, station: Station, identifier: Attributes, model: str, patient_ids: Sequence[str] = ()
    ) -> Generator[Attributes, None, None]:
        return find(station, self._settings, identifier, self._tick, model, patient_ids=patient_ids)

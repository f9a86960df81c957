"""Choose the query/retrieve information model (PS3.4 C.6) in which a station is asked."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from appliance.archive.attributes.keys import Level
from appliance.encoding.dataset.attributes import Attributes
from appliance.settings.stations import QueryModel, Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.conversation import Conversation, NotOfferedError
from appliance.wire.dimse import Operation

Tick = Callable[[], None]

STUDY_ROOT_FIND, STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.1", "1.2.840.10008.5.1.4.1.2.2.2"
PATIENT_ROOT_FIND, PATIENT_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.1.1", "1.2.840.10008.5.1.4.1.2.1.2"
PATIENT_STUDY_ONLY_FIND, PATIENT_STUDY_ONLY_MOVE = "1.2.840.10008.5.1.4.1.2.3.1", "1.2.840.10008.5.1.4.1.2.3.2"


@dataclass(frozen=True)
class Model:
    name: QueryModel
    find: str
    move: str
    top: Level
    bottom: Level

    @property
    def needs_patient(self) -> bool:
        """Whether a request about a study has to name its patient."""
        return self.top is Level.PATIENT

    def has(self, level: Level) -> bool:
        return self.top <= level <= self.bottom

    def identifiers(self, identifier: Attributes, patient_ids: Collection[str]) -> list[Attributes]:
        """Convert a Study Root identifier that names a study to this model: one for each patient, if it needs them."""
        return [identifier | {"PatientID": one} for one in patient_ids] if self.needs_patient else [identifier]


# In the order of our preference.
MODELS = (
    Model(QueryModel.STUDY_ROOT, STUDY_ROOT_FIND, STUDY_ROOT_MOVE, Level.STUDY, Level.IMAGE),
    Model(QueryModel.PATIENT_ROOT, PATIENT_ROOT_FIND, PATIENT_ROOT_MOVE, Level.PATIENT, Level.IMAGE),
    Model(QueryModel.PATIENT_STUDY_ONLY, PATIENT_STUDY_ONLY_FIND, PATIENT_STUDY_ONLY_MOVE, Level.PATIENT, Level.STUDY),
)


@contextmanager
def call(
    station: Station, settings: Settings, operation: Operation, level: Level, tick: Tick, preferred: str = ""
) -> Iterator[tuple[Conversation, Model]]:
    """Open an association for C-FIND or C-MOVE, and yield it with the best model that the station accepts.

    Every model that has the level is proposed, unless the station is set to one. `preferred` is a SOP class that goes
    before the others. Raises as `conversation.call` does.
    """
    usable = {
        model.find if operation is Operation.C_FIND else model.move: model
        for model in MODELS
        if model.has(level) and station.query_model in (None, model.name)
    }
    if not usable:
        raise NotOfferedError(f"its --query-model, {station.query_model}, has no {level.name} level")
    first, *others = sorted(usable, key=lambda sop_class: sop_class != preferred)
    with conversation.call(station, settings, first, tick, alternatives=others) as peer:
        yield peer, usable[peer.sop_class]


def is_single_value(key: str) -> bool:
    """Tell whether a UID or a Patient ID is safe as a unique key. None, a wildcard or a list might match anything."""
    return bool(key) and not set(key) & set("*?\\")

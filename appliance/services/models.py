"""The query/retrieve information models (PS3.4 C.6), and which service a SOP class belongs to."""

from dataclasses import dataclass, replace

from appliance.archive.attributes.keys import Level
from appliance.encoding.dataset import classes
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.jobs.kinds import changes, commit, forward, migrate, poll
from appliance.services.refusal import RefusedError, offending
from appliance.settings.stations import Right
from appliance.wire.dimse import Operation
from appliance.wire.negotiation import VERIFICATION
from appliance.wire.status import Status


@dataclass(frozen=True)
class Service:
    """What a SOP class offers: its operations, the right that a caller needs, and any query levels."""

    operation: Operation
    right: Right
    levels: tuple[Level, ...] = ()
    second_operation: Operation | None = None
    second_right: Right | None = None  # Either will do.
    second_operation_right: Right | None = None  # The second operation needs this one instead.

    def right_of(self, rights: frozenset[Right], operation: int | None = None) -> Right:
        """Return the right that an operation needs, or the class as a whole. Of alternatives, it is one in `rights`."""
        choices = [self.right, self.second_right]
        if self.second_operation_right and operation != self.operation:
            choices = [*([] if operation else choices), self.second_operation_right]
        return next((one for one in choices if one in rights), choices[0]) or self.right

    def level_of(self, identifier: Attributes) -> Level:
        name = text_of(identifier, "QueryRetrieveLevel").upper()
        for level in self.levels:
            if name == level.name:
                return level
        names = ", ".join(level.name for level in self.levels)
        raise RefusedError(
            Status.IDENTIFIER_DOES_NOT_MATCH, f"the level must be one of {names}", offending("QueryRetrieveLevel")
        )


STORAGE = Service(Operation.C_STORE, Right.STORE)
COMMITMENT = Service(Operation.N_ACTION, Right.COMMIT, second_operation=Operation.N_EVENT_REPORT)
MIGRATION = Service(Operation.N_ACTION, Right.RETRIEVE)
MANAGEMENT = Service(Operation.N_EVENT_REPORT, Right.EDIT, second_right=Right.DELETE)
MANAGEMENT_WITH_GET = replace(MANAGEMENT, second_operation=Operation.N_GET, second_operation_right=Right.QUERY)
STEP_RETRIEVE = Service(Operation.N_GET, Right.QUERY)
WORKLIST = Service(Operation.C_FIND, Right.WORKLIST)

_MODELS = {
    1: (Level.PATIENT, Level.STUDY, Level.SERIES, Level.IMAGE),
    2: (Level.STUDY, Level.SERIES, Level.IMAGE),
    3: (Level.PATIENT, Level.STUDY),
}
_OPERATIONS = {
    1: (Operation.C_FIND, Right.QUERY),
    2: (Operation.C_MOVE, Right.RETRIEVE),
    3: (Operation.C_GET, Right.RETRIEVE),
}
SERVICES = {
    VERIFICATION: Service(Operation.C_ECHO, Right.ECHO),
    commit.COMMITMENT: COMMITMENT,
    forward.PERFORMED_STEP: Service(Operation.N_CREATE, Right.MPPS, second_operation=Operation.N_SET),
    forward.STEP_RETRIEVE: STEP_RETRIEVE,
    migrate.MIGRATION: MIGRATION,
    poll.WORKLIST: WORKLIST,
    changes.STUDY_MANAGEMENT: MANAGEMENT_WITH_GET,
    changes.DETAILED_MANAGEMENT: MANAGEMENT,
} | {
    f"1.2.840.10008.5.1.4.1.2.{model}.{number}": Service(operation, right, levels)
    for model, levels in _MODELS.items()
    for number, (operation, right) in _OPERATIONS.items()
}


def service_of(sop_class: str) -> Service | None:
    return SERVICES.get(sop_class) or (STORAGE if classes.is_storage(sop_class) else None)

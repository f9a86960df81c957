"""Decide what to answer to an association request. It reads only what it is given, and changes nothing."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from appliance.encoding.dataset import classes, syntaxes
from appliance.encoding.dataset.part10 import IMPLEMENTATION_CLASS_UID
from appliance.scu.delivery import usable_syntaxes
from appliance.services import get_syntaxes
from appliance.services.get_syntaxes import StoredSyntaxes
from appliance.services.models import COMMITMENT, MANAGEMENT, MANAGEMENT_WITH_GET, STORAGE, Service, service_of
from appliance.settings.configuration import Configuration
from appliance.settings.parsing import PRIVATE_CLASSES
from appliance.settings.partitions import DEFAULT
from appliance.settings.stations import UNKNOWN_CALLER_RIGHTS, Right, Station, find_caller, same_title
from appliance.settings.values import Settings
from appliance.wire.dimse import Operation
from appliance.wire.negotiation import (
    APPLICATION_CONTEXT,
    LONGEST_UID,
    AssociationParameters,
    Context,
    Rejection,
    Result,
    Roles,
)

# PS3.4 B.3.1.2: a level 2 (full) SCP, no signature level, no coercion.
_STORAGE_SUPPORT = bytes([2, 0, 0, 0, 0, 0])
_NOT_DICOM = "It does not speak DICOM 3; ask its maker."


@dataclass(frozen=True)
class Caller:
    """The peer that requested an association, with its entry in the station table, if any, and its rights."""

    ae_title: str
    address: str
    station: Station | None
    rights: frozenset[Right]
    is_appliance: bool = False

    def __str__(self) -> str:
        return f"{self.ae_title or '(blank title)'} at {self.address}"


@dataclass
class Decision:
    """The answer to an association request, with the reason and cure for anything refused."""

    caller: Caller
    answer: AssociationParameters | Rejection
    refusal: str | None = None  # What the caller was denied for lack of a right, or by its request.
    cure: str = ""
    notes: list[str] = field(default_factory=list)  # Other reasons why contexts were not accepted.

    @property
    def is_fruitless(self) -> bool:
        """Whether the association is accepted, but the caller cannot do what it came for."""
        results = (
            [context.result for context in self.answer.contexts]
            if isinstance(self.answer, AssociationParameters)
            else []
        )
        return bool(self.notes) and (Result.ACCEPTED not in results or Result.NO_REASON in results)


def decide(
    request: AssociationParameters,
    address: str,
    configuration: Configuration,
    gate: Callable[[], str | None],
    *,
    is_secure: bool,
    stored: Callable[[], StoredSyntaxes] = StoredSyntaxes,
) -> Decision:
    settings = configuration.settings
    caller = _caller(request, address, configuration)
    station, rights = caller.station, caller.rights
    if not request.protocol_version & 1:
        return Decision(caller, Rejection.PROTOCOL_VERSION, "it uses an unknown protocol version", _NOT_DICOM)
    if request.application_context != APPLICATION_CONTEXT:
        return Decision(
            caller, Rejection.APPLICATION_CONTEXT, "it does not ask for DICOM's application context", _NOT_DICOM
        )
    if not same_title(request.called, settings.ae_title):
        ours = " or ".join(configuration.titles.values()) or settings.ae_title
        reason = f"it called '{request.called}', but our AE title is {ours}"
        return Decision(caller, Rejection.CALLED_TITLE, reason, f"Set the destination's AE title on it to {ours}.")
    if station and station.tls and not is_secure:
        cure = "Turn on its TLS and have it call tls_port, or add the station again without --tls."
        return Decision(caller, Rejection.CALLING_TITLE, "its station has --tls, but it called a plain port", cure)

    wants_storage = any(service_of(context.sop_class) is STORAGE for context in request.contexts)
    negotiation = _Negotiation(request, caller, settings, gate() if wants_storage and Right.STORE in rights else None)
    contexts = [negotiation.answer(context) for context in request.contexts]
    if negotiation.choices:
        # What other archives send us for the caller can be in any syntax.
        is_forwarded = any(one.forward_moves for one in configuration.stations)
        known = stored()
        contexts = negotiation.deliverable(contexts, replace(known, is_complete=False) if is_forwarded else known)
    refusal, cure = None, "`station trace` shows what it proposed, and `status` whether the gate is open."
    if negotiation.denied or not rights:
        refusal, cure = _lack_of_rights(caller, configuration, negotiation.denied)
        if all(context.result not in (Result.ACCEPTED, Result.NO_REASON) for context in contexts):
            return Decision(caller, Rejection.CALLING_TITLE, refusal, cure)
    max_pdu_bytes = (station and station.max_pdu_bytes) or settings.max_pdu_bytes
    answer = AssociationParameters(
        request.called, request.calling, contexts, max_pdu_bytes, negotiation.roles, negotiation.extended
    )
    return Decision(caller, answer, refusal, cure, list(negotiation.notes))


def may_use_reserve(request: AssociationParameters, address: str, configuration: Configuration) -> bool:
    """Tell whether an association may take a slot that is reserved for high-priority moves.

    The priority comes only with the C-MOVE itself, so this admits all that could be a high-priority move.
    """
    services = (service_of(context.sop_class) for context in request.contexts)
    asks_to_move = any(service and service.operation is Operation.C_MOVE for service in services)
    return asks_to_move and Right.RETRIEVE in _caller(request, address, configuration).rights


def is_disabled(storage_class: str, settings: Settings) -> bool:
    """Tell whether the settings refuse a storage class to senders.

    Many senders then fall back on an older or a standard class. What is stored can still be retrieved.
    """
    disabled = settings.disabled_storage_classes
    return storage_class in disabled or (PRIVATE_CLASSES in disabled and not classes.is_standard(storage_class))


def _caller(request: AssociationParameters, address: str, configuration: Configuration) -> Caller:
    station = find_caller(configuration.stations, request.calling, address)
    rights = station.granted if station else UNKNOWN_CALLER_RIGHTS[configuration.settings.unknown_callers]
    return Caller(request.calling, address, station, rights, IMPLEMENTATION_CLASS_UID in request.implementation.split())


class _Negotiation:
    def __init__(
        self, request: AssociationParameters, caller: Caller, settings: Settings, gate_closed: str | None
    ) -> None:
        self._request = request
        self._caller = caller
        self._settings = settings
        self._usable = usable_syntaxes(settings, caller.station)
        self._gate_closed = gate_closed
        services = (service_of(context.sop_class) for context in request.contexts)
        self._asks_to_get = any(service and service.operation is Operation.C_GET for service in services)
        self._gets_without_role = self._asks_to_get and bool(caller.station and caller.station.get_without_role)
        self.choices: dict[int, list[str]] = {}  # Of the contexts for C-GET that leave us a choice of syntax.
        self.roles: dict[str, Roles] = {}
        self.extended: dict[str, bytes] = {}
        self.denied: set[Right] = set()
        self.notes: dict[str, None] = {}  # An ordered set.

    def answer(self, context: Context) -> Context:
        service = service_of(context.sop_class)
        if service is None:
            self.notes[f"we do not offer {syntaxes.name_of(context.sop_class[:LONGEST_UID])}"] = None
            return replace(context, syntaxes=(), result=Result.ABSTRACT_SYNTAX_NOT_SUPPORTED)
        right = service.right_of(self._caller.rights, service.operation if self._reports(context, service) else None)
        result = self._storage_result(context.sop_class) if service is STORAGE else self._require(right)
        if result is not Result.ACCEPTED:
            return replace(context, syntaxes=(), result=result)
        if not (offered := self._ranked_syntaxes(context, service)):
            names = ", ".join(syntaxes.name_of(one[:LONGEST_UID]) for one in context.syntaxes[:3])
            self.notes[f"we do not take {names or 'a context without a transfer syntax'}"] = None
            return replace(context, syntaxes=(), result=Result.TRANSFER_SYNTAXES_NOT_SUPPORTED)
        if len(context.sop_class) <= LONGEST_UID:  # pynetdicom writes no longer one.
            self._answer_user_items(context.sop_class, service)
        if service is STORAGE and self._asks_to_get and self._receives(context.sop_class) and len(offered) > 1:
            self.choices[context.id] = offered
        return replace(context, syntaxes=(offered[0],))

    def deliverable(self, answers: list[Context], stored: StoredSyntaxes) -> list[Context]:
        """Return the answers, with the contexts for C-GET in syntaxes that we can deliver in."""
        by_id = {one.id: one for one in answers}
        for number, offered in self.choices.items():
            sop_class = by_id[number].sop_class
            others = (one for one in by_id.values() if one.sop_class == sop_class and one.id != number)
            elsewhere = {syntax for one in others for syntax in one.syntaxes}
            syntax = get_syntaxes.choose(offered, stored.expected(sop_class), elsewhere)
            by_id[number] = replace(by_id[number], syntaxes=(syntax,))
        return list(by_id.values())

    def _reports(self, context: Context, service: Service) -> bool:
        """Tell whether the caller proposes study management only to report events, and not for N-GET.

        It shows that by role selection, or as EA does, by proposing the two classes and nothing else.
        """
        if service is not MANAGEMENT_WITH_GET:
            return False
        if roles := self._request.roles.get(context.sop_class):
            return not roles.scu
        return {service_of(one.sop_class) for one in self._request.contexts} == {MANAGEMENT, MANAGEMENT_WITH_GET}

    def _receives(self, sop_class: str) -> bool:
        roles = self._request.roles.get(sop_class)
        return roles.scp if roles else self._gets_without_role

    def _require(self, right: Right) -> Result:
        if right in self._caller.rights:
            return Result.ACCEPTED
        self.denied.add(right)
        return Result.USER_REJECTION

    def _storage_result(self, sop_class: str) -> Result:
        """Accept or reject a storage context.

        A context in which the caller only receives, for C-GET, needs no room on our disk.
        """
        roles = self._request.roles.get(sop_class)
        if self._receives(sop_class) and (Right.RETRIEVE in self._caller.rights or (roles and not roles.scu)):
            return self._require(Right.RETRIEVE)
        if Right.STORE in self._caller.rights and is_disabled(sop_class, self._settings):
            self.notes[f"disabled_storage_classes has {syntaxes.name_of(sop_class[:LONGEST_UID])}"] = None
            return Result.ABSTRACT_SYNTAX_NOT_SUPPORTED
        if self._gate_closed:
            self.notes[f"storage is refused: {self._gate_closed}"] = None
            return Result.NO_REASON
        return self._require(Right.STORE)

    def _ranked_syntaxes(self, context: Context, service: Service) -> list[str]:
        """Return the context's syntaxes that we take, best first."""
        offered = [
            one for one in context.syntaxes if one in self._usable and (service is STORAGE or one in syntaxes.NATIVE)
        ]
        return list(dict.fromkeys([*(one for one in self._settings.transfer_syntax_order if one in offered), *offered]))

    def _answer_user_items(self, sop_class: str, service: Service) -> None:
        if (asked := self._request.roles.get(sop_class)) and service is STORAGE:
            may_store = Right.STORE in self._caller.rights and not self._gate_closed
            may_store &= not is_disabled(sop_class, self._settings)
            granted = Roles(scu=asked.scu and may_store, scp=asked.scp and Right.RETRIEVE in self._caller.rights)
            if granted.scu or granted.scp:
                self.roles[sop_class] = granted
        elif asked and service in (COMMITMENT, MANAGEMENT, MANAGEMENT_WITH_GET) and (asked.scu or asked.scp):
            self.roles[sop_class] = asked  # As SCP, it brings a report or an event.
        if options := self._request.extended.get(sop_class):
            if service is STORAGE:
                self.extended[sop_class] = _STORAGE_SUPPORT
            elif service.levels:
                # PS3.4 C.5: relational, then for queries combined date and time. Later options are declined.
                supported = 2 if service.operation is Operation.C_FIND else 1
                self.extended[sop_class] = bytes(asked == 1 and at < supported for at, asked in enumerate(options[:16]))


def _lack_of_rights(caller: Caller, configuration: Configuration, denied: set[Right]) -> tuple[str, str]:
    """Return the reason for refusing a caller that lacks rights, and its cure."""
    wanted = " or ".join(sorted(denied)) or "connect"
    if caller.station:
        return f"its station has no right to {wanted}", "Add the station again, with other --rights."
    if not caller.ae_title:
        return f"a caller without an AE title may not {wanted}; give it one", "Set its own AE title on it."
    title = configuration.settings.ae_title
    where = [] if configuration.partition_called(title) in (DEFAULT, None) else ["--partition", title]
    adopt = f"If it is yours, run `station adopt {shlex.join([caller.ae_title, *where])}`."
    if hosts := [station.host for station in configuration.stations if station.has_title(caller.ae_title)]:
        return f"it may not {wanted}: the station table has this title only at {', '.join(hosts)}", adopt
    return f"it may not {wanted}: it is not in the station table", adopt

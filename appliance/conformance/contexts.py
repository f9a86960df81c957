"""The statement's tables of SOP classes, roles and transfer syntaxes."""

from collections.abc import Iterable
from dataclasses import dataclass

from pydicom.uid import UID_dictionary

from appliance.conformance.document import Table
from appliance.encoding.dataset import classes, syntaxes
from appliance.jobs.kinds import changes, commit, forward, migrate, notify, poll
from appliance.scu.delivery import usable_syntaxes
from appliance.scu.models import MODELS
from appliance.services.admission import is_disabled
from appliance.services.models import MANAGEMENT, MANAGEMENT_WITH_GET, SERVICES, STORAGE, Service
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.negotiation import VERIFICATION

_STORAGE = "Storage: [these classes](#storage-sop-classes), and private ones"
_PRIVATE_NAMES = {
    migrate.MIGRATION: "Migration (private)",
    changes.DETAILED_MANAGEMENT: "Detailed Detached Study Management (private)",
}


@dataclass(frozen=True)
class _Call:
    """One reason for us to open an association. The jobs have no table of these, so a test watches them call."""

    sop_class: str
    when: str
    role: str = "SCU"
    syntaxes: tuple[str, ...] = conversation.SYNTAXES


_CALLS = (
    _Call(
        VERIFICATION,
        "`station echo`, and before each call to a station with `--echo-first`",
        syntaxes=(syntaxes.IMPLICIT,),
    ),
    *(_Call(one.find, "`remote find`, `remote show`, a spanned query, or before a move") for one in MODELS),
    *(_Call(one.move, "`remote pull`, a forwarded move, a prefetch or the migrator") for one in MODELS),
    _Call(commit.COMMITMENT, "After a send to a station with `--commit`"),
    _Call(commit.COMMITMENT, "Our report, if the requester has left", "SCP"),
    _Call(poll.WORKLIST, "A station with `--worklist-source`, every `worklist_poll_s`"),
    _Call(forward.PERFORMED_STEP, "A step's message, for `--forward-mpps` or `step send`", syntaxes=()),
    _Call(forward.STEP_NOTIFICATION, "A change to a step, for a station with `--notify-mpps`", "SCP"),
    _Call(notify.STUDY_CONTENT, "New instances, for `--notify study-content`"),
    _Call(notify.AVAILABILITY, "New instances, for `--notify availability`"),
    _Call(changes.STUDY_MANAGEMENT, "An edit, a study's progress or its deletion, for `--notify changes`", "SCP"),
    _Call(changes.DETAILED_MANAGEMENT, "A deletion, for `--notify changes`", "SCP"),
)


def roles() -> Table:
    # Whoever receives a class's events is its SCU.
    held = {(uid, "SCU" if service is MANAGEMENT else "SCP") for uid, service in SERVICES.items()}
    held |= {(uid, "SCU") for uid, service in SERVICES.items() if service is MANAGEMENT_WITH_GET}
    held |= {(call.sop_class, call.role) for call in _CALLS}
    return [{"SOP class": _STORAGE, "UID": "", "SCU": "yes", "SCP": "yes"}] + [
        {"SOP class": name_of(uid), "UID": uid} | {role: _yes((uid, role) in held) for role in ("SCU", "SCP")}
        for uid in _in_order({uid for uid, _ in held})
    ]


def accepted() -> Table:
    def row(name: str, service: Service) -> dict[str, str]:
        operations = (one.name.replace("_", "-") for one in (service.operation, service.second_operation) if one)
        rights = (f"`{one}`" for one in (service.right, service.second_right, service.second_operation_right) if one)
        return {"SOP class": name, "Requests": ", ".join(operations), "Right": " or ".join(rights)}

    return [row("Storage", STORAGE), *(row(name_of(uid), SERVICES[uid]) for uid in _in_order(SERVICES))]


def proposed(settings: Settings) -> Table:
    short = {syntaxes.EXPLICIT: "explicit", syntaxes.IMPLICIT: "implicit"}
    usable = usable_syntaxes(settings, None)
    sending = {"SOP class": "Storage", "Role": "SCU", "Syntaxes": "[see below](#sending-instances)"}
    return [sending | {"When": "A C-MOVE, a route, a prefetch or an operator's send"}] + [
        {
            "SOP class": name_of(call.sop_class),
            "Role": call.role,
            "Syntaxes": ", ".join(short[one] for one in call.syntaxes if one in usable) or "as received, implicit",
            "When": call.when,
        }
        for call in _CALLS
    ]


def storage_classes(settings: Settings) -> Table:
    known = (uid for uid, (name, kind, *_) in UID_dictionary.items() if name and kind == "SOP Class")
    return [
        {"SOP class": name_of(uid), "UID": uid, "SCP": _yes(not is_disabled(uid, settings))}
        for uid in _in_order(filter(classes.is_storage, known))
    ]


def transfer_syntaxes(settings: Settings) -> Table:
    usable, convertible = usable_syntaxes(settings, None), syntaxes.DECODABLE | syntaxes.UNCOMPRESSED
    return [
        {"Transfer syntax": name_of(uid), "UID": uid, "Used": _yes(uid in usable), "Converts": _yes(uid in convertible)}
        for uid in _in_order(syntaxes.SUPPORTED)
    ]


def name_of(uid: str) -> str:
    if uid in _PRIVATE_NAMES:
        return _PRIVATE_NAMES[uid]
    name, _, _, retired, _ = UID_dictionary[uid]
    return name.removesuffix(" SOP Class").replace("Information Model ", "") + (" (retired)" if retired else "")


def _in_order(uids: Iterable[str]) -> list[str]:
    return sorted(uids, key=lambda uid: (not classes.is_standard(uid), [*map(int, uid.split("."))]))


def _yes(truth: bool) -> str:
    return "yes" if truth else "no"

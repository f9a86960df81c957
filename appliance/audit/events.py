"""Build and queue the DICOM audit messages for the events of PS3.15 A.5.3 that happen here.

If `audit_server` is not set, reporting an event costs only a look at the settings.
"""

import socket
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from appliance.audit.actor import Actor
from appliance.audit.message import Code, Message, Party, Query, Study, is_address
from appliance.audit.spool import Spool
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile


def node(ae_title: str, host: str) -> Party:
    return Party(ae_title or host, host, other_name=f"AETITLES={ae_title}" if ae_title else "")


class AuditTrail:
    """The DICOM audit trail of the partition whose settings it is given, with a method for each event.

    No method raises. A `failure` argument says what went wrong, if anything.
    """

    def __init__(self, directory: DataDirectory, settings: SettingsFile) -> None:
        self._spool, self._settings = Spool(directory), settings

    @property
    def is_on(self) -> bool:
        return bool(self._settings.settings_or_defaults().audit_server)

    def started(self) -> None:
        self._spool.add_held()
        self._tell(Message(Code.APPLICATION_ACTIVITY, "E", [self._we(Code.APPLICATION)], kind=Code.START))

    def stopped(self) -> None:
        self._tell(Message(Code.APPLICATION_ACTIVITY, "E", [self._we(Code.APPLICATION)], kind=Code.STOP))

    def receiving(self, sender: Party, study: Study) -> Path | None:
        """Hold a provisional message for a study that is arriving, and return its file.

        Unless the caller removes that file, the next start reports a transfer that was cut short.
        """
        return self._spool.hold(self._receipt(sender, study, "C", "the archive stopped; more may have come").encode())

    def received(self, sender: Party, study: Study, action: str) -> None:
        self._tell(self._receipt(sender, study, action, ""))

    def sent(self, requestor: Party | None, receiver: Party, studies: Iterable[Study], failure: str = "") -> None:
        """Audit the sending of each study. Without a requestor, we sent them of our own accord."""
        parties = [
            replace(self._we(Code.SOURCE), is_requestor=not requestor),
            replace(receiver, role=Code.DESTINATION, is_requestor=requestor == receiver),
        ]
        if requestor and requestor != receiver:
            parties.append(replace(requestor, is_requestor=True))
        for study in studies:
            self._tell(Message(Code.TRANSFERRED, "R", parties, study, failure=failure))

    def queried(self, caller: Party, query: Query, failure: str = "") -> None:
        parties = [replace(caller, role=Code.SOURCE, is_requestor=True), self._we(Code.DESTINATION)]
        self._tell(Message(Code.QUERY, "E", parties, query, failure=failure))

    def exported(self, actor: Actor, medium: str, study: Study, failure: str = "") -> None:
        parties = [_party(actor, Code.SOURCE), self._we(Code.SOURCE), Party(medium, role=Code.DESTINATION_MEDIA)]
        self._tell(Message(Code.EXPORT, "R", parties, study, failure=failure))

    def imported(self, actor: Actor, medium: str, study: Study, failure: str = "") -> None:
        parties = [_party(actor, Code.DESTINATION), self._we(Code.DESTINATION), Party(medium, role=Code.SOURCE_MEDIA)]
        self._tell(Message(Code.IMPORT, "C", parties, study, failure=failure))

    def edited(self, actor: Actor, study: Study) -> None:
        self._tell(Message(Code.ACCESSED, "U", [_party(actor), self._we()], study))

    def deleted(self, actor: Actor, study: Study, *, whole: bool = True) -> None:
        """Audit the deletion of a study or, if not `whole`, of some of its instances."""
        self._tell(Message(Code.STUDY_DELETED if whole else Code.ACCESSED, "D", [_party(actor), self._we()], study))

    def authenticated(self, actor: Actor, kind: Code, failure: str = "") -> None:
        self._tell(Message(Code.USER_AUTHENTICATION, "E", [_party(actor), self._we()], kind=kind, failure=failure))

    def denied(self, actor: Actor, reason: str) -> None:
        self.refused(_party(actor), Code.RESTRICTED_FUNCTION, reason)

    def refused(self, caller: Party | None, kind: Code, reason: str) -> None:
        parties = [self._we(), *([replace(caller, is_requestor=True)] if caller else [])]
        self._tell(Message(Code.SECURITY_ALERT, "E", parties, kind=kind, failure=reason))

    def _receipt(self, sender: Party, study: Study, action: str, failure: str) -> Message:
        parties = [replace(sender, role=Code.SOURCE, is_requestor=True), self._we(Code.DESTINATION)]
        return Message(Code.TRANSFERRED, action, parties, study, failure=failure)

    def _we(self, role: Code | None = None) -> Party:
        return replace(node(self._settings.settings_or_defaults().ae_title, socket.gethostname()), role=role)

    def _tell(self, message: Message) -> None:
        if self.is_on:
            is_refusal = message.event is Code.SECURITY_ALERT
            self._spool.add(message.encode(), is_refusal=is_refusal)


def _party(actor: Actor, role: Code | None = None) -> Party:
    """Return the actor as the requesting participant. One whose place is not an IP address is at this machine."""
    if is_address(actor.place):
        return Party(actor.name, actor.place, role, is_requestor=True)
    return Party(actor.name, socket.gethostname(), role, is_requestor=True, other_name=actor.place)

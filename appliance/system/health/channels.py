"""Send alarm events by syslog and by mail. They hold no patient data."""

import smtplib
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from email.message import EmailMessage
from email.utils import formatdate, make_msgid

from appliance.errors import ApplianceError, printable
from appliance.settings.parsing import split_endpoint
from appliance.settings.values import Settings
from appliance.system.health.alarms import Change, Event
from appliance.system.health.check import State

_TIMEOUT_S = 15
_DAEMON_FACILITY = 3
_SEVERITIES = {State.CRITICAL: 2, State.WARNING: 4}
_NOTICE = 5
_MAX_DATAGRAM_BYTES = 1180  # RFC 5426 section 3.2.
_MAX_ANSWER_CHARACTERS = 200


class RecipientsRefusedError(ApplianceError):
    """The mail did not go to the recipients in `answers`, which has the relay's answer for each. The rest have it."""

    def __init__(self, settings: Settings, answers: Mapping[str, str]) -> None:
        refused = ", ".join(f"{address} ({answer})" for address, answer in answers.items())
        taken = ", ".join(address for address in settings.mail_to if address not in answers)
        super().__init__(
            f"the mail relay {settings.mail_server} refused {refused}" + f"; it took {taken}" * bool(taken)
        )
        self.answers = answers


@dataclass(frozen=True)
class Channel:
    name: str
    is_set: Callable[[Settings], bool]
    _send: Callable[[Settings, Sequence[Event]], None]

    def send(self, settings: Settings, events: Sequence[Event]) -> None:
        try:
            self._send(settings, events)
        except (OSError, UnicodeError) as error:  # Every error of smtplib is an OSError.
            cause = getattr(error, "strerror", None) or error
            if isinstance(error, smtplib.SMTPResponseException):
                cause = f"the relay answered {_answer(error.smtp_code, error.smtp_error)}"
            raise ApplianceError(f"{self.name} to {getattr(settings, f'{self.name}_server')} failed: {cause}") from None


def _syslog(settings: Settings, events: Sequence[Event]) -> None:
    """Send each event as an RFC 5424 message over UDP."""
    found = socket.getaddrinfo(*split_endpoint(settings.syslog_server, 514), type=socket.SOCK_DGRAM)
    family, kind, _, _, address = found[0]
    with socket.socket(family, kind) as sock:
        for event in events:
            severity = _SEVERITIES.get(event.state, _NOTICE) if event.change is not Change.ACKNOWLEDGED else _NOTICE
            head = f"<{_DAEMON_FACILITY * 8 + severity}>1 {event.when} {socket.gethostname()} appliance - {event.id} -"
            line = f"{head} {printable(str(event))}".encode("ascii", "backslashreplace")
            sock.sendto(line[:_MAX_DATAGRAM_BYTES], address)


def _mail(settings: Settings, events: Sequence[Event]) -> None:
    host, message = socket.gethostname(), EmailMessage()
    worst = max(reversed(events), key=lambda event: event.state.rank)
    more = f" (and {len(events) - 1} more)" if len(events) > 1 else ""
    message["Subject"] = f"[{host}] {printable(str(worst))[:120]}{more}"
    message["From"], message["To"] = settings.mail_from or f"appliance@{host}", ", ".join(settings.mail_to)
    message["Date"], message["Message-ID"] = formatdate(localtime=True), make_msgid(domain=host)
    message["Auto-Submitted"] = "auto-generated"
    message.set_content("\n\n".join(f"{one.when}  {printable(str(one))}\n{one.advice}".strip() for one in events))
    address, recipients = split_endpoint(settings.mail_server, 25), list(dict.fromkeys(settings.mail_to))
    with closing(smtplib.SMTP(*address, local_hostname=host, timeout=_TIMEOUT_S)) as relay:
        try:
            refused = relay.send_message(message, to_addrs=recipients)
        except smtplib.SMTPRecipientsRefused as error:
            # Nobody has it. After a 421 the relay has hung up, and that answer holds for those that are not listed.
            *_, last = error.recipients.values()
            refused = {one: error.recipients.get(one, last) for one in recipients}
        with suppress(OSError):  # What the relay has taken is not to be sent again because the farewell fails.
            relay.quit()
    if refused:
        raise RecipientsRefusedError(settings, {one: _answer(*answer) for one, answer in refused.items()})


def _answer(code: int, text: bytes | str) -> str:
    words = (text.decode(errors="replace") if isinstance(text, bytes) else text).split()
    return printable(" ".join([str(code), *words]))[:_MAX_ANSWER_CHARACTERS]


MAIL = Channel("mail", lambda settings: bool(settings.mail_server and settings.mail_to), _mail)
CHANNELS = (Channel("syslog", lambda settings: bool(settings.syslog_server), _syslog), MAIL)

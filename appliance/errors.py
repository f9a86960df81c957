"""The errors that an operator is meant to read, and the escaping of untrusted text for display."""

from collections.abc import Mapping, Sequence


class ApplianceError(Exception):
    """A failure whose message is one line that names the cause and, where there is one, the cure."""


class PrivateError(ApplianceError):
    """An error whose message may quote a patient's data, so it is shown and never recorded."""


class NotFoundError(ApplianceError):
    """The object that was named does not exist."""


class PrivateNotFoundError(NotFoundError, PrivateError):
    """The patient, or the patient's study, that was named does not exist."""


class AmbiguousError(PrivateError):
    """What was named belongs to several patients. The message lists the handles to choose from."""


class UnconfirmedError(ApplianceError):
    """A destructive action was refused because its confirmation phrase has not been typed.

    `phrase` is the whole value for `--confirm`: the `words`, then the `code` that binds them to the objects `shown`. A
    user interface that asks the question itself has the person type the words, and adds the code. `shown` may name
    patients.
    """

    def __init__(
        self, consequence: str, phrase: str, code: str = "", shown: Sequence[Mapping[str, object]] = ()
    ) -> None:
        self.consequence, self.words, self.code = consequence, phrase, code
        self.phrase, self.shown = f"{phrase} {code}".strip(), [dict(row) for row in shown]
        super().__init__(f'{consequence}; to go ahead, repeat the command with --confirm "{self.phrase}"')

    def is_answered_by(self, typed: str) -> bool:
        return typed.strip(' "').split() in (self.words.split(), self.phrase.split())


class TryLaterError(ApplianceError):
    """The work cannot be done just now, for a reason that passes or that is reported elsewhere."""


class CancelledError(Exception):
    """Raised by a callback of long work to end it: the work was cancelled or abandoned, or the process is stopping."""


def printable(text: str) -> str:
    """Spell out control characters, so that a peer's text cannot drive a terminal or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\u3000" else c.encode("unicode_escape").decode() for c in text)

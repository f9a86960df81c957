"""The error that an operator is meant to read, and the way that foreign text is shown."""


class ApplianceError(Exception):
    """A failure whose message is one line that names the cause and, where there is one, the cure."""


class PrivateError(ApplianceError):
    """Its message may quote a patient's data, so it is shown and never recorded."""


class UnconfirmedError(ApplianceError):
    """Something would be destroyed, and the words that allow it have not been typed."""

    def __init__(self, consequence: str, phrase: str) -> None:
        super().__init__(f'{consequence}; to go ahead, repeat the command with --confirm "{phrase}"')
        self.consequence, self.phrase = consequence, phrase


def printable(text: str) -> str:
    """Spell out control characters, so that a peer's text cannot drive a terminal or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\u3000" else c.encode("unicode_escape").decode() for c in text)

"""The words that must be typed before anything is destroyed."""

from appliance.errors import UnconfirmedError


def require(typed: str, phrase: str, consequence: str) -> None:
    if typed.split() != phrase.split():
        raise UnconfirmedError(consequence, phrase)

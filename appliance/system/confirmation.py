"""The words that must be typed before anything is destroyed."""

from appliance.errors import ApplianceError


def require(typed: str, phrase: str, consequence: str) -> None:
    if typed.split() != phrase.split():
        raise ApplianceError(f'{consequence}; to go ahead, repeat the command with --confirm "{phrase}"')

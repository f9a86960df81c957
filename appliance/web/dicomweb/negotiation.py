"""Content negotiation: parse the media types that a client accepts (PS3.18 8.7).

Clients differ in quoting, spacing and what they leave out, so the parser tolerates all of that.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from flask import request
from werkzeug.exceptions import NotAcceptable

MULTIPART = "multipart/related"
ANY = "*/*"


@dataclass(frozen=True)
class MediaRange:
    """One media range that the client accepts, with its transfer syntax."""

    media: str  # For multipart, that of the parts. It may have wildcards.
    allows_multipart: bool
    allows_single: bool
    syntax: str  # A UID, `*`, or empty for the default.

    def admits(self, media: str) -> bool:
        return fnmatchcase(media, self.media)


def parse_media_type(text: str) -> tuple[str, dict[str, str]]:
    """Split a media type into its name and its parameters.

    Werkzeug's parser would cut an unquoted `type=application/dicom` at the slash.
    """
    media, *rest = text.split(";")
    pairs = (one.partition("=") for one in rest)
    return media.strip().lower(), {name.strip().lower(): value.strip().strip('"') for name, _, value in pairs}


def parse_wishes(text: str) -> list[MediaRange]:
    """Parse an Accept value into media ranges, the most preferred first."""
    found = []
    for media, parameters in (parse_media_type(one) for one in text.split(",") if one.strip()):
        is_multipart = media in (MULTIPART, "multipart/*")
        inner = parameters.get("type", ANY).lower() if is_multipart else media
        inner = {"*": ANY}.get(inner, inner + "*" * inner.endswith("/"))
        inner = inner.replace(" ", "+").replace("/x-", "/")  # A plus in a URL, and names from before 2020.
        media_range = MediaRange(
            inner, is_multipart or inner == ANY, not is_multipart, parameters.get("transfer-syntax", "")
        )
        if (quality := _quality(parameters.get("q", "1"))) > 0:
            found.append((-quality, inner.count("*"), media_range))
    return [media_range for *_, media_range in sorted(found, key=lambda one: one[:2])]


def wishes() -> list[MediaRange]:
    """Return the media ranges that this request accepts, the most preferred first.

    The `accept` query parameter overrules the header: it is for links, whose header the browser chooses.
    """
    return parse_wishes(",".join(request.args.getlist("accept")) or request.headers.get("Accept", "").strip() or ANY)


def refusal(offers: Iterable[str]) -> NotAcceptable:
    return NotAcceptable(f"nothing in Accept can be given; this resource comes as {' or '.join(offers)}")


def multipart_of(media: str) -> str:
    return f'{MULTIPART}; type="{media}"'


def _quality(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return 1

"""How a service refuses a request."""

from collections.abc import Iterable

from appliance.encoding.dataset.attributes import Attributes, tag_of


class RefusedError(Exception):
    """Ends a request with a failure status. The reason goes to the peer and the log, so it holds no patient data."""

    def __init__(self, status: int, reason: str, fields: Attributes | None = None) -> None:
        super().__init__(reason)
        self.status, self.fields = status, fields


def offending(key: str = "", *more: str) -> Attributes:
    """The field of a response that names the attributes at fault (PS3.7 Annex C)."""
    return {"OffendingElement": tag_list([key, *more])} if key else {}


def tag_list(keys: Iterable[str]) -> str:
    """Return the tags of these attributes as a value of VR AT."""
    return "\\".join(str(number) for key in keys for number in divmod(tag_of(key), 0x10000))

"""The volumes that hold long-term copies, as the site has set them up."""

import re
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing

MAX_VOLUMES = 1000
BUCKET_SCHEME = "s3://"


@dataclass(frozen=True)
class VolumeEntry:
    id: str  # The one in its label.
    name: str
    location: str  # An absolute path, or s3://BUCKET/PREFIX.
    offline: bool = False  # It is meant for the shelf.
    tape: bool = False
    retired: bool = False  # It is only read, and its copies do not count.
    endpoint: str = ""
    region: str = ""

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "VolumeEntry":
        try:
            location = str(record.get("location"))
            if not location.startswith("/"):
                split_bucket(location)
            return cls(
                id=_id(str(record.get("id"))),
                name=volume_name(str(record.get("name") or "")),
                location=location,
                offline=parsing.switch(str(record.get("offline", False))),
                tape=parsing.switch(str(record.get("tape", False))),
                retired=parsing.switch(str(record.get("retired", False))),
                endpoint=parsing.optional(endpoint_url)(str(record.get("endpoint", ""))),
                region=parsing.optional(region_name)(str(record.get("region", ""))),
            )
        except ValueError as error:
            raise ApplianceError(f"volume {record.get('name')}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def is_bucket(self) -> bool:
        return self.location.startswith(BUCKET_SCHEME)

    def has_name(self, name: str) -> bool:
        return self.name.upper() == name.strip().upper()


def _id(text: str) -> str:
    try:
        return str(uuid.UUID(text.strip()))
    except ValueError:
        raise ValueError("its id is not a UUID") from None


def volume_name(text: str) -> str:
    """Check a volume's name. It is also the File-set ID, which has at most 16 characters."""
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,15}", text.strip(), re.ASCII):
        raise ValueError("a volume's name is 1 to 16 letters, digits, hyphens and underscores")
    return text.strip()


def split_bucket(location: str) -> tuple[str, str]:
    """Split an s3:// location into the bucket, and the prefix with its final slash."""
    match = re.fullmatch(r"s3://([\w.-]{3,255})((?:/[\w.=+-]+){0,16})/?", location, re.ASCII)
    if not match or "/." in location:
        raise ValueError("expected an absolute path, or s3://BUCKET with an optional /PREFIX")
    return match[1], f"{match[2][1:]}/" if match[2] else ""


def endpoint_url(text: str) -> str:
    if not (match := re.fullmatch(r"(https?)://([^/@]+)/?", text.strip(), re.IGNORECASE)):
        raise ValueError("expected https://HOST or http://HOST with an optional :PORT, and no key or path")
    return f"{match[1].lower()}://{parsing.endpoint(match[2])}"


def region_name(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", text.strip(), re.IGNORECASE):
        raise ValueError("expected a region such as eu-central-1")
    return text.strip()

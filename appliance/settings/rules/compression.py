"""The rules by which stored instances are compressed."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.rules import conditions, retention
from appliance.settings.rules.conditions import Conditions

MAX_RULES = 64
DEFAULT_QUALITY = 90
DEFAULT_RATIO = 10

quality = parsing.whole_number(50, 100)
ratio = parsing.whole_number(2, 100)


class Method(StrEnum):
    JPEG_LOSSLESS = "jpeg-lossless"
    JPEG_LS = "jpeg-ls"
    JPEG_2000 = "jpeg-2000"
    JPEG_LOSSY = "jpeg-lossy"
    JPEG_2000_LOSSY = "jpeg-2000-lossy"


@dataclass(frozen=True)
class CompressionRule:
    id: int
    method: Method
    when: Conditions = ()  # On attributes that the index keeps.
    after: str | None = None  # Since the instance arrived.
    quality: int | None = None
    ratio: int | None = None

    @classmethod
    def from_record(cls, number: int, record: Mapping[str, Any]) -> "CompressionRule":
        try:
            chosen, after = method(str(record.get("method"))), record.get("after")
            return cls(
                number,
                chosen,
                conditions.from_record(record.get("when", {})),
                period(str(after)) if after else None,
                quality(str(record.get("quality") or DEFAULT_QUALITY)) if chosen is Method.JPEG_LOSSY else None,
                ratio(str(record.get("ratio") or DEFAULT_RATIO)) if chosen is Method.JPEG_2000_LOSSY else None,
            )
        except ValueError as error:
            raise ApplianceError(f"compression rule {number}: {error}") from None

    def to_record(self) -> dict[str, Any]:
        levels = {"quality": self.quality, "ratio": self.ratio}
        return {"method": self.method.value, **levels, "after": self.after, "when": dict(self.when)}

    @property
    def is_lossy(self) -> bool:
        return self.method in (Method.JPEG_LOSSY, Method.JPEG_2000_LOSSY)

    @property
    def level(self) -> int:
        return self.quality or self.ratio or 0

    @property
    def after_s(self) -> float:
        return retention.RetentionRule(0, self.after).keep_s if self.after else 0


def method(text: str) -> Method:
    try:
        return Method(text.strip().lower())
    except ValueError:
        raise ValueError(f"expected one of {', '.join(Method)}") from None


def period(text: str) -> str:
    try:
        if (parsed := retention.period(text)) != "forever":
            return parsed
    except ValueError:
        pass
    raise ValueError("expected days, months or years, such as 30d, 6m or 2y")

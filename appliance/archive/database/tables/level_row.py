"""A row of `studies` or `series`, which have the same columns."""

from typing import NamedTuple

from appliance.archive.database import index
from appliance.encoding.dataset.attributes import Attributes


class LevelRow(NamedTuple):
    id: int
    parent: int  # The row of its patient, or of its study.
    uid: str
    text: str

    @property
    def attributes(self) -> Attributes:
        return index.load(self.text)

"""Modality, VOI and palette lookup tables (PS3.3 C.11.1.1.1, C.11.2.1.1, C.7.6.3.1.5 and C.7.9.2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.encoding.dataset.attributes import Attributes, text_of

_MAX_ENTRIES = 1 << 16
_DISCRETE, _LINEAR, _INDIRECT = range(3)


@dataclass(frozen=True)
class Table:
    first: int  # The input value of the first entry.
    entries: NDArray[np.float64]
    white: int  # The greatest value that an entry could have.

    def look_up(self, values: NDArray[Any]) -> NDArray[np.float64]:
        places: NDArray[np.float64] = np.clip(np.nan_to_num(values) - self.first, 0, len(self.entries) - 1)
        return self.entries[places.astype(np.intp)]

    def fractions(self, values: NDArray[Any]) -> NDArray[np.float64]:
        return self.look_up(values) / self.white


def table_of(item: Attributes, name: str, signed: bool) -> Table | None:
    """Read the lookup table whose keywords start with `name`, or return None if it is missing or malformed.

    `signed` says whether its input values are signed.
    """
    descriptor, plain, segments = (
        text_of(item, key).encode("latin-1") for key in (f"{name}Descriptor", f"{name}Data", f"Segmented{name}Data")
    )
    if len(descriptor) != 6:
        return None
    count, first, bits = _numbers(descriptor, 2)
    count = count or _MAX_ENTRIES
    if plain:  # Entries of 8 bits come packed, or one to a word.
        entries = _numbers(plain, 1 if bits <= 8 and len(plain) <= count + 1 else 2)
    else:
        entries = _expand(segments, 1 if bits <= 8 else 2)
    if len(entries) < count or not 1 <= bits <= 16:
        return None
    entries = entries[:count]
    peak = max(entries)
    if peak >> bits or (bits == 16 and peak < 256):  # The descriptor is wrong about the depth, as is common.
        bits = max(peak.bit_length(), 8)
    return Table(first - 0x10000 if signed and first >> 15 else first, np.array(entries, np.float64), (1 << bits) - 1)


def _numbers(data: bytes, size: int) -> list[int]:
    return list(map(int, np.frombuffer(data, f"<u{size}", len(data) // size)))


def _expand(segments: bytes, size: int) -> list[int]:
    """Expand a segmented lookup table into its entries, stopping at the first malformed segment."""
    words = _numbers(segments, size)
    entries: list[int] = []

    def run(at: int, count: int, copying: bool) -> None:
        for _ in range(count):
            if at + 2 >= len(words) or len(entries) >= _MAX_ENTRIES:
                return
            kind, length = words[at : at + 2]
            if kind == _DISCRETE:
                entries.extend(words[at + 2 : at + 2 + length])
                at += 2 + length
            elif kind == _LINEAR and entries:
                entries.extend(map(round, np.linspace(entries[-1], words[at + 2], length + 1)[1:]))
                at += 3
            elif kind == _INDIRECT and not copying:
                run(int.from_bytes(segments[(at + 2) * size :][:4], "little") // size, length, copying=True)
                at += 2 + 4 // size
            else:
                return

    run(0, len(words), copying=False)
    return entries

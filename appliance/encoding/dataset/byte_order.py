"""Change the byte order of values, and tell in which order a writer has left big-endian pixels."""

import array
import itertools

from appliance.encoding.dataset.elements import PIXEL_DATA, Element
from appliance.encoding.dataset.source import Source

# The array type that has the size of each VR's words.
WORD_TYPES = {
    **dict.fromkeys(("US", "SS", "OW", "AT"), "H"),
    **dict.fromkeys(("UL", "SL", "FL", "OF", "OL"), "I"),
    **dict.fromkeys(("FD", "OD", "UV", "SV", "OV"), "Q"),
}

_CELL_VRS = {16: "OW", 32: "OL", 64: "OV"}
_SURVEY_BYTES = 16 * 1024
_ENOUGH_STEPS = 4096
_CLEARLY = 3  # How many times smoother a picture must be to overrule the standard.


def swapped(chunk: bytes, vr: str) -> bytes:
    """Return a chunk of a value in the other byte order, by the word size of its VR."""
    if vr not in WORD_TYPES:
        return chunk
    words = array.array(WORD_TYPES[vr])
    whole = len(chunk) - len(chunk) % words.itemsize
    words.frombytes(chunk[:whole])
    words.byteswap()
    return words.tobytes() + chunk[whole:]


def pixel_word_vr(source: Source, pixels: Element, bits: int) -> str:
    """Return the VR by which `swapped` makes big-endian pixel cells of `bits` bits little-endian.

    By PS3.5 8.2 that is the element's own, so a cell of 32 bits in OW has its low word first. But some writers turn
    each cell round whole, and nothing says so. Read in the wrong order a picture is noise, so the pixels decide. The
    answer depends on the value alone, and so holds for all its frames and every way out.
    """
    cell_vr = _CELL_VRS.get(bits)
    if pixels.tag != PIXEL_DATA or not cell_vr or cell_vr == pixels.vr:
        return pixels.vr
    size, steps, roughness = bits // 8, 0, {pixels.vr: 0, cell_vr: 0}
    for at in range(0, pixels.length, _SURVEY_BYTES):
        chunk = source.read_at(pixels.start + at, min(_SURVEY_BYTES, pixels.length - at) // size * size)
        if chunk[size:] == chunk[:-size]:  # Blank, as the edges of a dose grid are.
            continue
        for vr in roughness:
            cells = array.array(WORD_TYPES[cell_vr], swapped(chunk, vr))
            differences = [abs(one - other) for one, other in itertools.pairwise(cells) if one != other]
            roughness[vr] += sum(min(one, (1 << bits) - one) for one in differences)  # They may be signed.
        if (steps := steps + len(differences)) >= _ENOUGH_STEPS:
            break
    return cell_vr if _CLEARLY * roughness[cell_vr] < roughness[pixels.vr] else pixels.vr

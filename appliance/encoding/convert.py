"""Write a stored data set in another transfer syntax."""

import os
from collections.abc import Callable
from typing import BinaryIO

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.elements import SEQUENCE_END, encode_header
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import open_source
from appliance.encoding.dataset.syntaxes import layout_of
from appliance.encoding.dataset.transcode import transcode
from appliance.encoding.decoders import Decoders
from appliance.encoding.images.tasks import EncodingTask, Task

_DELIMITER = encode_header(SEQUENCE_END, "", 0, syntaxes.EXPLICIT_LAYOUT)


def targets_of(syntax: str) -> tuple[str, ...]:
    """Return the transfer syntaxes in which an object stored in `syntax` can be sent, best first."""
    is_convertible = syntax in syntaxes.DECODABLE or syntax not in syntaxes.ENCAPSULATED
    last_resort = (syntaxes.SV1,) if syntax == syntaxes.J2K_LOSSLESS else ()
    return (syntax, *(syntaxes.NATIVE if is_convertible else ()), *last_resort)


def needs_mending(fd: int, offset: int, length: int, syntax: str) -> bool:
    """Whether receivers refuse the data set as it is stored: its length is odd, or its fragments lack their delimiter.

    Converting it to the same syntax mends both.
    """
    if length % 2:
        return syntax != syntaxes.DEFLATED
    if syntax not in syntaxes.ENCAPSULATED or os.pread(fd, 8, offset + max(length - 8, 0)) == _DELIMITER:
        return False
    return scan(open_source(fd, offset, length, syntax), syntax, frozenset()).lacks_delimiter


def convert(
    decoders: Decoders,
    fd: int,
    offset: int,
    length: int,
    syntax: str,
    target: BinaryIO,
    target_syntax: str,
    tick: Callable[[], None],
) -> None:
    """Write the data set to `target` in `target_syntax`.

    That is a native syntax, JPEG Lossless SV1 (from a compressed one), or the same syntax, which only mends what
    `needs_mending` finds. Raises ConversionError.
    """
    if syntax in syntaxes.DECODABLE and target_syntax != syntax:
        target.flush()
        if target_syntax == syntaxes.SV1:
            decoders.compress(EncodingTask(offset, length, syntax, target_syntax), fd, target.fileno(), tick)
        else:
            decoders.decompress(Task(offset, length, syntax, target_syntax), fd, target.fileno(), tick)
        return
    source, is_same = open_source(fd, offset, length, syntax), target_syntax == syntax
    transcode(source, layout_of(syntax), target, layout_of(target_syntax), keep_encapsulated=is_same, tick=tick)
    target.flush()

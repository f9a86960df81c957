"""Write a stored data set in another transfer syntax."""

from collections.abc import Callable
from typing import BinaryIO

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.source import open_source
from appliance.encoding.dataset.syntaxes import layout_of
from appliance.encoding.dataset.transcode import transcode
from appliance.encoding.decoders import Decoders
from appliance.encoding.images.tasks import EncodingTask, Task


def targets_of(syntax: str) -> tuple[str, ...]:
    """Return the transfer syntaxes in which an object stored in `syntax` can be sent, best first."""
    is_convertible = syntax in syntaxes.DECODABLE or syntax not in syntaxes.ENCAPSULATED
    last_resort = (syntaxes.SV1,) if syntax == syntaxes.J2K_LOSSLESS else ()
    return (syntax, *(syntaxes.NATIVE if is_convertible else ()), *last_resort)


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

    That is a native syntax, JPEG Lossless SV1 (from a compressed one), or the same syntax, which only pads values of
    odd length. Raises ConversionError.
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

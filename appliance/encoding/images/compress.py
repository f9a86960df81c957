"""Compress an object frame by frame, and prove the result by decompressing it. This runs in a decoding process."""

import array
import itertools
import shutil
from collections.abc import Iterator, Set
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from pydicom.pixels.processing import convert_color_space

from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import integer_of, tag_of, tags_of
from appliance.encoding.dataset.elements import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED, encode_header
from appliance.encoding.dataset.source import open_source
from appliance.encoding.dataset.syntaxes import EXPLICIT, EXPLICIT_LAYOUT, layout_of
from appliance.encoding.dataset.transcode import ConversionError, NewValue, transcode
from appliance.encoding.images import derivation
from appliance.encoding.images.decompress import decompress
from appliance.encoding.images.encoders import Encoder
from appliance.encoding.images.plain import Plain
from appliance.encoding.images.tasks import EncodingTask

_GREY = ("MONOCHROME1", "MONOCHROME2")
_SAMPLES = {**dict.fromkeys((*_GREY, "PALETTE COLOR"), 1), "RGB": 3, "YBR_FULL": 3}
_SIGNATURES = frozenset((tag, "SQ") for tag in tags_of("DigitalSignaturesSequence MACParametersSequence"))
# Enhanced objects describe each frame's derivation, and among them are label maps. A dose grid is no picture either.
_NEVER_LOSSY = tags_of("SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence DoseGridScaling")
_MOST_MEAN_ERROR = 0.1  # Of a frame's range. It catches a codec's fault, and is no measure of diagnostic quality.
_LEAST_RANGE = 64


def compress(task: EncodingTask, fd: int, target: BinaryIO, plain: BinaryIO, scratch: BinaryIO) -> None:
    """Write the compressed data set to `target` and verify it, using `plain` and `scratch` as working files.

    All three files must be empty. Raises ConversionError for what cannot be compressed faithfully.
    """
    if task.syntax in syntaxes.DECODABLE:
        decompress(fd, task.offset, task.length, task.syntax, plain, EXPLICIT)
    else:
        source = open_source(fd, task.offset, task.length, task.syntax)
        transcode(source, layout_of(task.syntax), plain, EXPLICIT_LAYOUT)
    image = Plain(plain)
    _check_fit(image, task)
    colour = "RGB" if task.level and image.samples == 3 else image.colour
    encoder = Encoder(task.target_syntax, task.level, _precision(image, task), colour)
    offsets = array.array("I")
    for frame in _frames(image, colour):
        offsets.append(scratch.tell())
        stream = encoder.encode(frame)
        scratch.write(_header(ITEM, len(stream)) + stream)
    edits = {}
    if image.samples == 3:
        coded = encoder.coded_colour.encode()
        edits[tag_of("PhotometricInterpretation")] = NewValue("CS", len(coded), [coded])
        edits[tag_of("PlanarConfiguration")] = NewValue("US", 2, [b"\0\0"])
    if task.level:
        ratio = image.pixels.length / scratch.tell()
        edits |= derivation.edits(image, task.target_syntax, ratio, task.uid, task.series_uid)
    _write(image, edits, offsets.tobytes(), scratch, target)
    scratch.seek(0)
    scratch.truncate()
    decompress(target.fileno(), 0, target.tell(), task.target_syntax, scratch, EXPLICIT)
    _compare(image, Plain(scratch), encoder, edits.keys())


def _check_fit(image: Plain, task: EncodingTask) -> None:
    if image.bits not in (8, 16) or image.bits_stored > image.bits:
        raise ConversionError("its samples do not have 8 or 16 bits")
    if _SAMPLES.get(image.colour) != image.samples or (image.samples == 3 and image.is_signed):
        raise ConversionError("its colour model is subsampled or unusual")
    if integer_of(image.attributes, "HighBit") not in (None, image.bits_stored - 1):
        raise ConversionError("its High Bit is not the last stored bit")
    if not (needed := image.frame_bytes * image.count) or image.pixels.length != needed + needed % 2:
        raise ConversionError("its Pixel Data is not as long as its frames")
    # Equipment disagrees on whether such bytes are swapped, and the choice would be for good.
    if task.syntax == syntaxes.BIG_ENDIAN and (image.pixels.vr == "OW") != (image.bits == 16):
        raise ConversionError("the byte order of its pixels is in doubt")
    if task.is_kept and not _SIGNATURES.isdisjoint(image.contents(without={PIXEL_DATA})):
        raise ConversionError("it is digitally signed")
    if task.level and (image.colour == "PALETTE COLOR" or not _NEVER_LOSSY.isdisjoint(image.elements)):
        raise ConversionError("palette colour, enhanced objects and doses are never made lossy")
    if task.level and image.samples == 3 and image.bits_stored != 8:
        raise ConversionError("lossy colour takes samples of 8 bits")
    depths = {syntaxes.BASELINE: (8, 8), syntaxes.EXTENDED: (16, 12)}.get(task.target_syntax)  # PS3.5 8.2.1
    if depths and (image.is_signed or depths != (image.bits, image.bits_stored)):
        raise ConversionError("lossy JPEG takes unsigned samples of 8 bits, or of 12 in 16")


def _precision(image: Plain, task: EncodingTask) -> int:
    """Choose the bit depth to encode with.

    Only in lossless JPEG do decoders mask the unused bits. In the other syntaxes they take them for part of the value.
    """
    if task.target_syntax == syntaxes.SV1:
        return image.bits
    lowest = -(1 << image.bits_stored - 1) if image.is_signed else 0
    if any(frame.min() < lowest or frame.max() >= lowest + (1 << image.bits_stored) for frame in image.frames()):
        raise ConversionError("its pixels hold something beyond Bits Stored")
    # Decoders choose the size of a word by the stream's depth.
    return image.bits if image.bits_stored <= 8 < image.bits else image.bits_stored


def _frames(image: Plain, colour: str) -> Iterator[NDArray[Any]]:
    for frame in image.frames():
        yield frame if colour == image.colour else convert_color_space(frame, image.colour, colour)


def _write(image: Plain, edits: dict[int, NewValue], table: bytes, fragments: BinaryIO, target: BinaryIO) -> None:
    transcode(image.before_pixels(), EXPLICIT_LAYOUT, target, EXPLICIT_LAYOUT, edits={0: edits})
    target.write(_header(PIXEL_DATA, UNDEFINED) + _header(ITEM, len(table)) + table)
    fragments.seek(0)
    shutil.copyfileobj(fragments, target)
    target.write(_header(SEQUENCE_END, 0))
    target.writelines(image.after_pixels())
    target.flush()


def _header(tag: int, length: int) -> bytes:
    return encode_header(tag, "OB", length, EXPLICIT_LAYOUT)


def _compare(image: Plain, result: Plain, encoder: Encoder, edited: Set[int]) -> None:
    apart = {PIXEL_DATA, *edited}
    if any(one != other for one, other in itertools.zip_longest(image.contents(apart), result.contents(apart))):
        raise ConversionError("the result does not have the same attributes")
    agree = _resemble if encoder.level else np.array_equal
    is_alike = (result.colour, result.pixels.length) == (encoder.colour, image.pixels.length)
    if not is_alike or not all(map(agree, _frames(image, encoder.colour), result.frames())):
        raise ConversionError(f"the result does not decode to {'similar' if encoder.level else 'the same'} pixels")


def _resemble(frame: NDArray[Any], decoded: NDArray[Any]) -> bool:
    span = max(int(frame.max()) - int(frame.min()), _LEAST_RANGE)
    return bool(np.abs(np.subtract(frame, decoded, dtype=np.int32)).mean() <= _MOST_MEAN_ERROR * span)

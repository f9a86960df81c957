"""Write a data set with some top-level values changed, and the earlier ones on record (PS3.3 C.12.1.1.9).

Every other element is copied byte for byte, unless a new value needs another character set.
"""

import io
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import SPECIFIC_CHARACTER_SET, Attributes, Decoder, tag_of
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.encoding.dataset.elements import (
    ITEM,
    SEQUENCE_END,
    UNDEFINED,
    Element,
    Walker,
    encode_header,
)
from appliance.encoding.dataset.recode import MAX_VALUE_BYTES, recode
from appliance.encoding.dataset.source import FileSource, MalformedError, Source
from appliance.encoding.dataset.syntaxes import DEFLATED, IMPLICIT_LAYOUT, Layout, layout_of
from appliance.encoding.dataset.transcode import ConversionError, transcode

_ORIGINALS, _MODIFIED = tag_of("OriginalAttributesSequence"), tag_of("ModifiedAttributesSequence")
_ID, _ISSUER = tag_of("PatientID"), tag_of("IssuerOfPatientID")

Tick = Callable[[], None]


@dataclass(frozen=True)
class Amendment:
    """One set of changes to top-level attributes, with when and by which system it was made."""

    changes: Mapping[str, str]
    moment: str  # A DICOM DT.
    system: str
    # The tags that lose their value unless `changes` gives one. No earlier value of these goes on record.
    erases: Callable[[int], bool] | None = None


@dataclass(frozen=True)
class _Span:
    tag: int
    start: int  # Of its header.
    end: int
    element: Element


def amend(
    opener: Callable[[], Source],
    syntax: str,
    override: str | None,
    amendments: Sequence[Amendment],
    target: BinaryIO,
    scratch: Path,
    tick: Tick,
    site_charset: str = "",
) -> None:
    """Write the data set to `target` with the amendments applied in order, in the same transfer syntax.

    Each call of `opener` must give the data set from its start. Raises ConversionError.
    """
    layout, texts = layout_of(syntax), [text for one in amendments for text in one.changes.values()]
    try:
        declared = _declared(opener(), layout)
        charset = charsets.named(override) if override else declared
        if all(text.isascii() or (charset == declared and charset.term and charset.can_hold(text)) for text in texts):
            _write(_spliced(opener, layout, charset, amendments), syntax, target, tick)
            return
        with tempfile.TemporaryFile(dir=scratch) as recoded:
            charset = recode(opener, layout, charset, texts, site_charset, recoded, tick)
            size = recoded.tell()
            recoded.flush()
            parts = _spliced(lambda: FileSource(recoded.fileno(), 0, size), layout, charset, amendments)
            _write(parts, syntax, target, tick)
    except MalformedError as error:
        raise ConversionError(str(error)) from None


def _write(parts: Iterator[bytes], syntax: str, target: BinaryIO, tick: Tick) -> None:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS) if syntax == DEFLATED else None
    for part in parts:
        target.write(deflater.compress(part) if deflater else part)
        tick()
    target.write(deflater.flush() if deflater else b"")
    target.flush()


def _declared(source: Source, layout: Layout) -> CharacterSet:
    decoder = Decoder(walker := Walker(source), 1024)
    for element in walker.data_set(layout, {SPECIFIC_CHARACTER_SET}):
        if element.tag == SPECIFIC_CHARACTER_SET:
            decoder.take(element, {})
            break
    return decoder.charset


def _spliced(
    opener: Callable[[], Source], layout: Layout, charset: CharacterSet, amendments: Sequence[Amendment]
) -> Iterator[bytes]:
    walker = Walker(opener())
    spans = [_Span(one.tag, one.header_start, walker.end_of(one), one) for one in walker.data_set(layout)]
    layout = spans[0].element.layout  # What was announced as implicit may be explicit.
    tags = {tag_of(key) for one in amendments for key in one.changes} | {_ISSUER, _ORIGINALS}
    tags |= {span.tag for span in spans if _is_erased(span.tag, amendments)}
    source, stored = opener(), dict[int, bytes]()
    for span in (span for span in spans if span.tag in tags):
        if span.end - span.start > MAX_VALUE_BYTES:
            raise ConversionError("a value that is to be changed is too long")
        source.skip_to(span.start)
        stored.setdefault(span.tag, source.read(span.end - span.start))
    new, records = _changes(stored, amendments, layout, charset)
    if records:
        earlier = next((span for span in spans if span.tag == _ORIGINALS and _holds_items(span.element)), None)
        new[_ORIGINALS] = _originals(earlier, stored.get(_ORIGINALS, b""), records, layout)
    source, waiting = opener(), sorted(new, reverse=True)
    for span in spans:
        while waiting and waiting[-1] <= span.tag:
            yield new[waiting.pop()]
        if span.tag not in new and span.tag & 0xFFFF:  # A group's length would be wrong now.
            source.skip_to(span.start)
            yield from source.chunks(span.end - span.start)
    yield from (new[tag] for tag in reversed(waiting))


def _changes(
    stored: dict[int, bytes], amendments: Sequence[Amendment], layout: Layout, charset: CharacterSet
) -> tuple[dict[int, bytes], list[bytes]]:
    """The new elements, and an item of the Original Attributes Sequence for each amendment that changes any."""
    new, records = dict[int, bytes](), []
    for at, amendment in enumerate(amendments):
        before, earlier = stored | new, {}
        erased = {attributes.key_of(tag): "" for tag in before if _is_erased(tag, [amendment])}
        for key, text in (erased | dict(amendment.changes)).items():
            if (attributes.decode(before.get(tag := tag_of(key), b""), layout, charset)[0].get(key) or "") != text:
                earlier[tag] = before.get(tag) or attributes.encode({key: ""}, layout)
                new[tag] = attributes.encode({key: text}, layout, charset)
        earlier = {tag: value for tag, value in earlier.items() if not _is_erased(tag, amendments[at:])}
        if _ID in earlier:  # An ID means nothing without its issuer.
            earlier.setdefault(_ISSUER, before.get(_ISSUER) or attributes.encode({"IssuerOfPatientID": ""}, layout))
        if earlier:
            facts: Attributes = {
                "AttributeModificationDateTime": amendment.moment,
                "ModifyingSystem": amendment.system,
                "SourceOfPreviousValues": "",
                "ReasonForTheAttributeModification": "CORRECT",
            }
            values = _wrapped(ITEM, b"".join(earlier[tag] for tag in sorted(earlier)), layout)
            records.append(_wrapped(_MODIFIED, values, layout) + attributes.encode(facts, layout))
    return new, records


def _is_erased(tag: int, amendments: Sequence[Amendment]) -> bool:
    return any(one.erases and one.erases(tag) for one in amendments)


def _originals(earlier: _Span | None, whole: bytes, records: list[bytes], layout: Layout) -> bytes:
    """Encode the Original Attributes Sequence, with the new `records` after the items that it already had."""
    items = b""
    if earlier and earlier.element.vr == "UN":  # Its items are in implicit VR, and ours are not.
        relabelled = _wrapped(_ORIGINALS, _items_of(earlier, whole), IMPLICIT_LAYOUT)
        transcode(Source(relabelled), IMPLICIT_LAYOUT, converted := io.BytesIO(), layout)
        items = converted.getvalue()[len(_wrapped(_ORIGINALS, b"", layout)) :]
    elif earlier:
        items = _items_of(earlier, whole)
    return _wrapped(_ORIGINALS, items + b"".join(_wrapped(ITEM, record, layout) for record in records), layout)


def _holds_items(element: Element) -> bool:
    return element.is_sequence or element.vr == "UN"


def _items_of(span: _Span, whole: bytes) -> bytes:
    delimiter = len(encode_header(SEQUENCE_END, "", 0, IMPLICIT_LAYOUT)) if span.element.length == UNDEFINED else 0
    return whole[span.element.start - span.start : len(whole) - delimiter]


def _wrapped(tag: int, content: bytes, layout: Layout) -> bytes:
    return encode_header(tag, "SQ", len(content), layout) + content

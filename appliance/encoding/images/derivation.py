"""Build the attributes that record an image's lossy compression (PS3.3 C.7.6.1.1.5 and C.12.4)."""

from appliance.encoding.dataset import attributes, syntaxes
from appliance.encoding.dataset.attributes import Attributes, tag_of, text_of, vr_of
from appliance.encoding.dataset.elements import ITEM, encode_header
from appliance.encoding.dataset.syntaxes import EXPLICIT_LAYOUT
from appliance.encoding.dataset.transcode import NewValue
from appliance.encoding.images.plain import Plain

_MAX_DESCRIPTION_BYTES = 1024


def edits(source: Plain, syntax: str, ratio: float, uid: str, series_uid: str) -> dict[int, NewValue]:
    """Return the new values, by tag, that mark the image as derived by lossy compression.

    With `uid` it becomes a new instance that refers to its source. Without, it stays the same instance, which cannot be
    its own source.
    """
    name, method = ("JPEG 2000", b"ISO_15444_1") if syntax == syntaxes.J2K else ("JPEG", b"ISO_10918_1")
    description = f"Lossy compression with {name}, {ratio:.1f}:1".encode()
    earlier = source.value(tag_of("DerivationDescription")).rstrip(b" \0")
    if earlier:  # It is not cut, since that could split a character.
        both = description + b"; " + earlier
        description = both if len(both) <= _MAX_DESCRIPTION_BYTES else earlier
    other_types = source.value(tag_of("ImageType")).rstrip(b" \0").partition(b"\\")[2] or b"SECONDARY"
    steps = source.value(tag_of("DerivationCodeSequence")) + _item(_code("113040", "Lossy Compression"))
    values = {
        "ImageType": b"DERIVED\\" + other_types,
        "DerivationDescription": description,
        "DerivationCodeSequence": steps,
        "LossyImageCompression": b"01",
        "LossyImageCompressionRatio": f"{ratio:.2f}".encode(),
        "LossyImageCompressionMethod": method,
    }
    if uid:
        predecessor: Attributes = {
            "ReferencedSOPClassUID": text_of(source.attributes, "SOPClassUID"),
            "ReferencedSOPInstanceUID": text_of(source.attributes, "SOPInstanceUID"),
            "PurposeOfReferenceCodeSequence": [_code("121320", "Uncompressed predecessor")],
        }
        values |= {
            "SOPInstanceUID": uid.encode(),
            "SeriesInstanceUID": series_uid.encode(),
            "SourceImageSequence": source.value(tag_of("SourceImageSequence")) + _item(predecessor),
        }
    return {tag_of(key): NewValue(vr_of(key), len(value), [value]) for key, value in values.items()}


def _code(value: str, meaning: str) -> Attributes:
    return {"CodeValue": value, "CodingSchemeDesignator": "DCM", "CodeMeaning": meaning}


def _item(content: Attributes) -> bytes:
    data = attributes.encode(content, EXPLICIT_LAYOUT)
    return encode_header(ITEM, "", len(data), EXPLICIT_LAYOUT) + data

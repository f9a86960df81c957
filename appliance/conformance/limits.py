"""The statement's table of limits."""

from appliance.archive.attributes import matching
from appliance.archive.intake import ingest
from appliance.archive.intake.ingest import Failure
from appliance.conformance.document import Table
from appliance.daemon.associations import connections
from appliance.encoding.dataset import attributes, elements, scan, source
from appliance.encoding.images import pixels
from appliance.services import exchange
from appliance.wire import association, dimse, framing
from appliance.wire.status import Status


def limits() -> Table:
    unparsed = f"{Status.CANNOT_PARSE:04X}"
    identifier = f"{_size(exchange.MAX_IDENTIFIER_BYTES)}, {attributes.MAX_MESSAGE_ELEMENTS:,} elements"
    key = f"{matching.MAX_ALTERNATIVES} values of {matching.MAX_PATTERN_CHARACTERS:,} characters"
    rows = [
        ("P-DATA PDU, whatever was negotiated", _size(framing.MAX_DATA_PDU_BYTES), "A-ABORT"),
        ("A-ASSOCIATE PDU", _size(framing.MAX_ASSOCIATE_PDU_BYTES), "A-ABORT"),
        ("Command set", _size(dimse.MAX_COMMAND_BYTES), "A-ABORT"),
        (
            "Connections without a slot",
            str(connections.MAX_WITHOUT_SLOT),
            "The oldest silent one is closed, or else the new one rejected",
        ),
        ("Identifier", identifier, unparsed),
        ("One query key, UID lists aside", key, unparsed),
        ("Data set of an N- request", _size(association.MAX_MESSAGE_BYTES), f"{Status.RESOURCE_LIMITATION:04X}"),
        ("Nesting of sequences", str(elements.MAX_DEPTH), unparsed),
        ("Elements in an object", f"{elements.MAX_ELEMENTS:,}", unparsed),
        ("A deflated object, inflated", _size(source.MAX_INFLATED_BYTES), unparsed),
        ("A UID in a C-STORE command", f"{ingest.MAX_UID_CHARACTERS:,} characters", f"{Failure.FILE_FORMAT:04X}"),
        (
            "One indexed attribute",
            _size(scan.MAX_INDEXED_BYTES),
            "Stored; the excess items, or the value, are not indexed",
        ),
        ("One decompressed frame", _size(pixels.MAX_FRAME_BYTES), "That instance is not sent"),
    ]
    return [dict(zip(("What", "Limit", "Past it"), row, strict=True)) for row in rows]


def _size(count: int) -> str:
    shift, unit = next(
        one for one in ((30, "GiB"), (20, "MiB"), (10, "KiB"), (0, "bytes")) if not count % (1 << one[0])
    )
    return f"{count >> shift} {unit}"

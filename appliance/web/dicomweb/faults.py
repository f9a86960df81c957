"""Map the archive's exceptions to HTTP statuses. Each answer is one line of plain text."""

import logging
import sqlite3

from flask import Response, request
from werkzeug.exceptions import HTTPException

from appliance.archive.attributes.matching import BadKeyError
from appliance.archive.files import DamagedFileError
from appliance.archive.tiers.tiered_storage import NoRoomError, OfflineError
from appliance.archive.unavailable import UnavailableError
from appliance.archive.volumes.store import VolumeError
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.dataset.transcode import ConversionError
from appliance.errors import AmbiguousError, NotFoundError, printable

log = logging.getLogger(__name__)

RETRY_AFTER_S = 60

STATUSES: dict[type[Exception], int] = {
    BadKeyError: 400,
    NotFoundError: 404,
    ConversionError: 406,
    AmbiguousError: 409,
    DamagedFileError: 500,
    MalformedError: 500,
    **dict.fromkeys((OfflineError, VolumeError, NoRoomError, UnavailableError, sqlite3.Error, OSError), 503),
}
KNOWN: tuple[type[Exception], ...] = (HTTPException, *STATUSES)


def cause_of(error: Exception) -> str:
    if isinstance(error, HTTPException):
        return printable(error.description or error.name)
    return printable(getattr(error, "strerror", None) or str(error))


def answer(error: Exception) -> Response:
    status = next(status for kind, status in STATUSES.items() if isinstance(error, kind))
    if status >= 500:
        log.warning("%s: a DICOMweb request failed: %s", request.remote_addr, cause_of(error))
    headers = {"Retry-After": str(RETRY_AFTER_S)} if status == 503 else {}
    return Response(cause_of(error) + "\n", status, headers, mimetype="text/plain")

"""WADO-RS: whole instances, as Part 10 files (PS3.18 10.4)."""

import io
import re
import time
import zipfile
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

from flask import Response, abort

from appliance.archive.files import StoredFile
from appliance.encoding.convert import targets_of
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import text_of
from appliance.encoding.dataset.source import FileSource
from appliance.encoding.directory.dicomdir import file_header
from appliance.scu.delivery import Sender
from appliance.web.dicomweb import negotiation, replies, resources
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.replies import Chunks, Part
from appliance.web.dicomweb.resources import Instance

DICOM, ZIP = "application/dicom", "application/zip"


def retrieve(**uids: str) -> Response:
    instances, wishes = resources.find(uids), negotiation.wishes()
    for media_range in wishes:
        if media_range.admits(DICOM) and (media_range.allows_multipart or "SOPInstanceUID" in uids):
            asked = [one.syntax for one in wishes if one.admits(DICOM)]
            if not media_range.allows_multipart:
                return as_file(instances[0], asked)
            client = Client()
            return client.owning_up(replies.multipart(_parts(client, _deliverable(client, instances, asked), asked)))
        if media_range.admits(ZIP) and media_range.allows_single:
            client, asked = Client(), [one.syntax or "*" for one in wishes if one.admits(ZIP)]
            instances = _deliverable(client, resources.find(uids, of_one_patient=True), asked)
            response = replies.streamed(_zipped(instances, _parts(client, instances, asked)), ZIP)
            return client.owning_up(attached(response, [*uids.values()][-1], "zip"))
    raise negotiation.refusal([negotiation.multipart_of(DICOM), ZIP])


def as_file(instance: Instance, asked: Sequence[str]) -> Response:
    client = Client()
    response = replies.single(_parts(client, _deliverable(client, [instance], asked), asked))
    response.content_type = DICOM
    return attached(response, instance.file.sop_instance_uid, "dcm")


def attached(response: Response, uid: str, suffix: str) -> Response:
    response.headers["Content-Disposition"] = f'attachment; filename="{_file_name(uid)}.{suffix}"'
    return response


def _syntax_for(asked: Sequence[str], file: StoredFile) -> str:
    """Choose the transfer syntax in which to send a file, or return "" if none of those asked for is possible.

    One that needs no conversion comes first.
    """
    # PS3.18 8.7.3.4: by default, what exists only in lossy form stays so.
    default = syntaxes.EXPLICIT if file.syntax in syntaxes.LOSSLESS else file.syntax
    wanted = [{"*": file.syntax, "": default}.get(one, one) for one in asked]
    return file.syntax if file.syntax in wanted else next((one for one in wanted if one in targets_of(file.syntax)), "")


def _deliverable(client: Client, instances: list[Instance], asked: Sequence[str]) -> list[Instance]:
    possible = [one for one in instances if _syntax_for(asked, one.file)]
    if not possible:
        stored = syntaxes.name_of(instances[0].file.syntax)
        abort(406, f"{stored} cannot be converted to that transfer syntax; ask for transfer-syntax=*")
    if count := len(instances) - len(possible):
        client.leave_out(f"{count} instances cannot be converted to that transfer syntax")
    return client.within_reach(possible)


def _parts(client: Client, instances: list[Instance], asked: Sequence[str]) -> Generator[Part, None, None]:
    """Yield each instance as a Part 10 file, and audit the transfer. A part is valid until the next is asked for."""
    sender, count, failure = Sender(client.storage), 0, "the transfer was cut short"

    def chunks(header: bytes, source: FileSource, length: int) -> Chunks:
        nonlocal failure
        yield header
        yield from source.chunks(length)
        failure = failure if count < len(instances) else ""

    try:
        for instance in instances:
            count, file = count + 1, instance.file
            with ExitStack() as stack:
                syntax, data = sender.prepare(
                    stack, file, lambda one: _syntax_for(asked, one) or one.syntax, no_tick, pad=False
                )
                header = file_header(file.sop_class_uid, file.sop_instance_uid, syntax)
                yield Part(
                    f"{DICOM}; transfer-syntax={syntax}",
                    chunks(header, FileSource(data.fd, data.offset, data.length), data.length),
                    {"Content-Length": str(len(header) + data.length)},
                )
    finally:
        client.took(instances[:count], failure)


class _Outflow(io.RawIOBase):
    """A write buffer from which a ZIP file is streamed. It cannot seek, so `zipfile` puts sizes after the data."""

    def __init__(self) -> None:
        self._waiting: list[bytes] = []

    def write(self, data: Any) -> int:
        self._waiting.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        waiting, self._waiting = self._waiting, []
        return b"".join(waiting)


def _zipped(instances: list[Instance], parts: Generator[Part, None, None]) -> Chunks:
    outflow = _Outflow()
    with closing(parts), zipfile.ZipFile(outflow, "w") as archive:
        for number, (instance, part) in enumerate(zip(instances, parts, strict=True), 1):
            name = f"{_file_name(text_of(instance.uids, 'SeriesInstanceUID'))}/{number:06}.dcm"
            entry = zipfile.ZipInfo(name, time.localtime()[:6])
            entry.file_size = int(part.headers["Content-Length"])  # It decides on ZIP64.
            with archive.open(entry, "w") as member:
                for chunk in part.chunks:
                    member.write(chunk)
                    yield outflow.take()
    yield outflow.take()


def _file_name(uid: str) -> str:
    """Turn a UID into a safe file name. A stored UID can be any text."""
    return re.sub(r"[^0-9A-Za-z.]|^\.", "_", uid[:64])

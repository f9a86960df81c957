"""The `demo` command, which stores sample studies for someone with no DICOM tool at hand."""

import tempfile
from dataclasses import replace
from typing import TYPE_CHECKING

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext
from appliance.operator.table import command
from appliance.settings.stations import Right, Station, find_caller

with deferred_imports():
    from appliance.archive.intake import ingest
    from appliance.encoding import samples
    from appliance.wire import association as wire_association
    from appliance.wire import dimse, framing, negotiation, outbound

if TYPE_CHECKING:
    from appliance.encoding.samples import Sample

_TITLE = "DEMO"
_LOOPBACK = {"127.0.0.1": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "127.0.0.1", "[::1]": "::1"}


@command("demo")
def demo(context: CommandContext) -> dict[str, object]:
    """Send three synthetic studies to the archive."""
    instances = list(samples.instances())
    if station := _ourselves(context):
        _send(context, station, instances)
    else:
        _store(context, instances)
    studies = {one.study_uid: {"patient_id": one.patient_id, "study_uid": one.study_uid} for one in instances}
    route = f"C-STORE to port {station.port}" if station else "directly, since `serve` takes none from loopback now"
    return {"stored": len(instances), "by": route, "studies": list(studies.values())}


def _ourselves(context: CommandContext) -> Station | None:
    configuration = context.settings.load()
    for address in context.ask_serve("listening", otherwise=[]):
        host, _, port = address.rpartition(":")
        caller = find_caller(configuration.stations, _TITLE, _LOOPBACK[host]) if host in _LOOPBACK else None
        if caller and Right.STORE in caller.granted and not caller.tls:
            return Station(configuration.settings.ae_title, _LOOPBACK[host], int(port))
    return None


def _send(context: CommandContext, station: Station, instances: list["Sample"]) -> None:
    ids = {sop_class: 2 * at + 1 for at, sop_class in enumerate({one.sop_class_uid for one in instances})}
    contexts = [negotiation.Context(number, sop_class, (samples.SYNTAX,)) for sop_class, number in ids.items()]
    try:
        association = outbound.call(station, replace(context.settings.load().settings, ae_title=_TITLE), contexts)
        try:
            if len(association.contexts) < len(contexts):
                raise ApplianceError("the archive refuses storage; `status` says why")
            for one in instances:
                with tempfile.TemporaryFile(buffering=0) as file:
                    data = wire_association.FileRange(file.fileno(), 0, file.write(one.data))
                    response = association.request(
                        ids[one.sop_class_uid], dimse.store_request(one.sop_class_uid, one.uid), data
                    )
                if response.number("Status"):
                    raise ApplianceError(f"the archive refused a sample: {response.text('ErrorComment')}")
        finally:
            association.release()
    except (outbound.CallError, framing.EndedError) as error:
        raise ApplianceError(f"cannot send to the archive: {error}") from None


def _store(context: CommandContext, instances: list["Sample"]) -> None:
    with context.storage() as storage:
        for one in instances:
            try:
                ingest.ingest(
                    storage, ingest.Announcement(one.sop_class_uid, one.uid, samples.SYNTAX, _TITLE), [one.data]
                )
            except ingest.NotStoredError as error:
                raise ApplianceError(f"the archive refused a sample: {error}") from None

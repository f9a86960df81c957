"""Look inside a study: its instances, their attributes, and where its copies are."""

import itertools
from dataclasses import asdict
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError
from appliance.operator.commands.jobs import require_exact
from appliance.operator.commands.studies import SERIES_COLUMNS, WHOSE, search
from appliance.operator.context import CommandContext
from appliance.operator.present import Text
from appliance.operator.table import Access, argument, command, limit_option

with deferred_imports():
    from pydicom import uid as pydicom_uid

    from appliance.archive import files
    from appliance.archive.attributes import keys as attributes_keys
    from appliance.archive.corrections import outgoing, patients
    from appliance.archive.database.tables import copy_table, damage_table, instance_table, pin_table, study_table
    from appliance.archive.indexing import recovery
    from appliance.archive.volumes import store
    from appliance.encoding.dataset import attributes, listing, transcode
    from appliance.encoding.dataset import source as dataset_source

_UID = "1.2.840.113619.2.55.3.1"
_INSTANCE = {"number": "InstanceNumber", "uid": "SOPInstanceUID", "rows": "Rows", "frames": "NumberOfFrames"}


@command(
    "series show",
    argument("uid", "its UID in `study show`", metavar="UID", type=str.strip),
    argument("--study", "in which study, if it came in several", metavar="UID", type=str.strip, default=""),
    WHOSE,
    access=Access.READ,
    examples=[f"{_UID}.2"],
)
def series_show(context: CommandContext, uid: str, study: str, patient: str | None) -> object:
    """Show a series and its instances. One that is not an image has no frames."""
    require_exact("SeriesInstanceUID", uid)
    keys = {"SeriesInstanceUID": uid, "StudyInstanceUID": study}
    if not (found := search(context, attributes_keys.Level.SERIES, keys, SERIES_COLUMNS, patient=patient)):
        raise NotFoundError(f"there is no series {uid}; `study show` lists a study's")
    instances = search(context, attributes_keys.Level.IMAGE, keys, _INSTANCE, patient=patient)
    for one in instances:
        one["frames"] = max(attributes.integer_of(one, "frames") or 1, 1) if one.pop("rows") else 0
    return found[0] | {"instances": instances}


def _brief_instance(shown: dict[str, Any]) -> object:
    return Text(
        " ".join(filter(None, [">" * ((one["depth"] + 1) // 2), *map(one.get, ("tag", "vr", "name", "value"))]))
        + (f" [{one['remark']}]" if one["remark"] else "")
        for one in shown["attributes"]
    )


@command(
    "instance show",
    argument("uid", "its UID in `series show`", metavar="UID", type=str.strip),
    argument("--grep", "only attributes with this text", metavar="TEXT", default=""),
    limit_option(1000),
    access=Access.READ,
    examples=[f"{_UID}.2.7", f"{_UID}.2.7 --grep patient"],
    brief=_brief_instance,
)
def instance_show(context: CommandContext, uid: str, grep: str, limit: int) -> object:
    """List an instance's attributes as a station would get them, with their corrections."""
    with context.storage() as storage:
        with storage.partition.reading() as db:
            if not (file := instance_table.current_file(db, uid)):
                raise NotFoundError(f"there is no instance {uid}; `series show` lists those of a series")
            known = instance_table.get(db, file.number)
        try:
            with outgoing.opened(storage, file, context.dialog.waiting, keep=False) as (fd, given):
                configuration = context.settings.load()
                # An edited copy has no header, and its text is written in the character set that it declares.
                override = recovery.charset_of(storage.header_of(fd, given), configuration) if given.offset else None
                lines = listing.lines(
                    dataset_source.open_source(fd, given.offset, given.length, given.syntax), given.syntax, override
                )
                wanted = (one for one in lines if grep.casefold() in f"{one.tag} {one.name} {one.value}".casefold())
                attributes = [asdict(one) for one in itertools.islice(wanted, limit)]
        except (files.DamagedFileError, store.VolumeError, transcode.ConversionError) as error:
            raise ApplianceError(f"instance {uid} cannot be read: {error}") from None
    return {
        "uid": uid,
        "study": known.study_uid,
        "series": known.series_uid,
        "source": known.source,
        "syntax": pydicom_uid.UID(file.syntax).name,
        "attributes": attributes,
    }


@command(
    "study copies",
    argument("uid", "its UID in `study list`", metavar="UID", type=str.strip),
    WHOSE,
    access=Access.READ,
    examples=[_UID],
)
def study_copies(context: CommandContext, uid: str, patient: str | None = None) -> object:
    """Show how many of a study's instances have a good copy online and on each volume, and which are damaged."""
    with context.storage() as storage, storage.partition.reading() as db:
        if not (rows := study_table.rows_of(db, uid)):
            raise NotFoundError(f"there is no study {uid}; `study list` shows them")
        rows = rows if patient is None else [patients.study_row(db, uid, patient)]
        held = copy_table.of_study(db, rows)
        volumes = [
            {"name": name, "instances": count, "present": storage.is_present(volume)}
            for volume, name, count in held.volumes
        ]
        faults = damage_table.listed(db, -1, damaged := damage_table.files_in(db, rows))
        is_pinned = uid in context.settings.load().pins and not pin_table.holders(db, uid).isdisjoint(rows)
    return {
        "instances": held.instances,
        "bytes": held.bytes,
        "online": held.online,
        "pinned": is_pinned,
        "volumes": volumes,
        "damaged": len(damaged),
        "lost": len({one.sop_instance_uid for one in faults if not one.has_good_copy}),
        "damage": [asdict(one) for one in faults],
    }

"""Set up the volumes that hold long-term copies."""

import os
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from appliance import confirmation, durable
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.jobs import recall
from appliance.operator import files
from appliance.operator.commands.certificates import read_certificate_files
from appliance.operator.context import CommandContext, NoAnswerError
from appliance.operator.present import size_text
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings import parsing, volumes
from appliance.settings.data_directory.directory import unmounted_parent
from appliance.settings.partitions import DEFAULT
from appliance.settings.volumes import BUCKET_SCHEME, VolumeEntry
from appliance.system import updates

with deferred_imports():
    from appliance.access import certificates
    from appliance.archive.database.tables import archived_table, stock_table, volume_table
    from appliance.archive.tiers import copying, removal, study_states
    from appliance.archive.volumes import bucket, folder
    from appliance.lifecycle import inventory, upkeep

if TYPE_CHECKING:
    import sqlite3

    from appliance.archive.partitions.partition import Partition
    from appliance.archive.tiers.tiered_storage import TieredStorage
    from appliance.archive.volumes.bucket import Credentials
    from appliance.archive.volumes.volume import Volume


def volume_names(context: CommandContext) -> list[str]:
    return [entry.name for entry in context.settings.load().volumes]


VOLUME = argument("name", "its name in `volume list`", metavar="NAME", suggest=volume_names)


def named(context: CommandContext, name: str) -> VolumeEntry:
    if not (entry := next((one for one in context.settings.load().volumes if one.has_name(name)), None)):
        raise ApplianceError(f"there is no volume {name}; `volume list` shows them")
    return entry


def present(context: CommandContext, storage: "TieredStorage", name: str) -> "Volume":
    volume = storage.volumes()[named(context, name).id]
    if absence := volume.absence():
        raise ApplianceError(f"volume {volume.name}: {absence}")
    return volume


@command(
    "volume add",
    argument(
        "name", "up to 16 letters, digits, hyphens and underscores", metavar="NAME", type=checked(volumes.volume_name)
    ),
    argument("location", "a folder on a mounted file system, or s3://BUCKET/PREFIX", metavar="PATH"),
    argument("--offline", "it is meant for the shelf; otherwise it is near-line", action="store_true"),
    argument("--tape", "tell queries that it is a tape", action="store_true"),
    argument("--endpoint", "the S3 server, if it is not Amazon's", metavar="URL", type=checked(volumes.endpoint_url)),
    argument("--region", "the bucket's region", metavar="NAME", type=checked(volumes.region_name)),
    argument("--ca", "the certificate that has signed the S3 server's, as PEM", metavar="FILE"),
    files.USB,
    examples=["ARRAY2 /mnt/array2", "CEPH s3://pacs/main --endpoint https://rgw.example.org"],
)
def volume_add(context: CommandContext, name: str, location: str, offline: bool, tape: bool, **bucket: Any) -> object:
    """Label a folder or a bucket as a volume, or take one that has its label. A bucket's keys are asked for."""
    if location.lower().startswith(BUCKET_SCHEME):
        if offline or tape:
            raise ApplianceError("a bucket is near-line; leave out --offline and --tape")
        return _add_bucket(context, name, BUCKET_SCHEME + location[len(BUCKET_SCHEME) :].rstrip("/"), **bucket)
    if context.confined:
        raise ApplianceError("here it takes only s3:// addresses; use `volume attach` for a disk or an NFS server")
    if any(bucket.values()) or "://" in location:
        raise ApplianceError("name a folder, or a bucket as s3://BUCKET with its server in --endpoint")
    path = Path(os.path.abspath(location))  # noqa: PTH100 (a link that the operator names is kept)
    if absent := unmounted_parent(path):
        raise ApplianceError(f"{path} belongs on the disk at {absent}, which is not mounted; mount it")
    if path.resolve().is_relative_to(context.directory.online.resolve()):
        raise ApplianceError(f"{path} is part of the online volume; choose a folder on another disk")
    if not any(entry.has_name(name) for entry in context.settings.load().volumes) and path.parent.is_dir():
        path.mkdir(exist_ok=True)
    if not path.is_dir():
        raise ApplianceError(f"{path} is not a folder; mount the volume there")
    return add_folder(context, name, path, offline=offline, tape=tape)


def add_folder(context: CommandContext, name: str, path: Path, *, offline: bool, tape: bool = False) -> object:
    wanted = VolumeEntry("", name, str(path), offline, tape)
    entry, has_files = inventory.identify(context.settings, folder.Folder(path, None), wanted, context.dialog.waiting)
    notes = _take(context, entry, has_files)
    with suppress(OSError):
        if path.stat().st_dev == context.directory.online.stat().st_dev:
            notes.append("It is on the data disk's own file system, so it adds neither room nor safety.")
    return _describe(entry) | ({"note": " ".join(notes)} if notes else {})


def _add_bucket(
    context: CommandContext,
    name: str,
    location: str,
    endpoint: str | None,
    region: str | None,
    ca: str | None,
    usb: bool,
) -> object:
    environment = {} if context.confined else os.environ
    wanted = VolumeEntry.from_record(
        {
            "id": uuid.uuid4(),
            "name": name,
            "location": location,
            "endpoint": endpoint or environment.get("AWS_ENDPOINT_URL_S3") or environment.get("AWS_ENDPOINT_URL", ""),
            "region": region or environment.get("AWS_REGION") or environment.get("AWS_DEFAULT_REGION", ""),
        }
    )
    authority, credentials = context.directory.volume_authority(wanted.id), _credentials(context)
    durable.make_directory(context.directory.keys)
    try:
        if ca:
            durable.write_file(authority, _certificate(context, ca, usb))
        store = bucket.Bucket(wanted, credentials, authority if ca else None)
        entry, has_files = inventory.identify(context.settings, store, wanted, context.dialog.waiting)
        if ca:
            durable.write_file(context.directory.volume_authority(entry.id), authority.read_bytes())
    finally:
        durable.remove(authority)
    credentials.save(context.directory.volume_keys(entry.id))
    notes = _take(context, entry, has_files)
    return _describe(entry) | ({"note": " ".join(notes)} if notes else {})


def _credentials(context: CommandContext) -> "Credentials":
    """Get a bucket's keys from the environment, or ask for them.

    They are never arguments of the command, which the audit log and the shell's history keep.
    """
    keys = [os.environ.get(name, "") for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
    if context.confined or not all(keys):
        try:
            keys = [context.dialog.ask("Access key: "), context.dialog.ask("Secret key: ", secret=True)]
        except NoAnswerError:
            raise ApplianceError("type the bucket's keys, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY") from None
    keys = [key.strip() for key in keys]
    if not all(key and key.isascii() and key.isprintable() for key in keys):
        raise ApplianceError("both keys are needed, and have only ASCII characters")
    return bucket.Credentials(*keys)


def _certificate(context: CommandContext, name: str, usb: bool) -> bytes:
    if not (found := read_certificate_files(context, [name], usb).certificates):
        raise ApplianceError(f"{name} holds no certificate, only a key; give the authority's certificate")
    return certificates.pem(found)


def _take(context: CommandContext, entry: VolumeEntry, has_files: bool) -> list[str]:
    known = next((one for one in context.settings.load().volumes if one.id == entry.id), None)
    # `serve` reads a bucket's keys again when the settings have changed, as they do here in any case.
    context.settings.put_volume(replace(entry, tape=entry.tape or known.tape) if known else entry)
    if known or not has_files:
        return []
    return [f"It has been used before. `volume scan {entry.name}` indexes its images; `volume restore` does more."]


def _describe(entry: VolumeEntry) -> dict[str, object]:
    return {"name": entry.name, "tier": "offline" if entry.offline else "nearline", "location": entry.location}


def _with_archived(location: str, count: int) -> str:
    return f"{location}, {count} archived" if count else location


def _brief(rows: list[dict[str, Any]]) -> object:
    return [
        {key: row[key] for key in ("name", "tier", "state", "files")}
        | {
            "free": "" if row["free_mb"] is None else size_text(row["free_mb"]),
            "note": row["problem"] or _with_archived(row["location"], row["archived_files"]),
        }
        for row in rows
    ]


@command("volume list", access=Access.READ, brief=_brief)
def volume_list(context: CommandContext) -> list[dict[str, object]]:
    """List the volumes, whether they are there, and what they hold."""
    troubles = (context.ask_serve("state", otherwise={}).get("storage") or {}).get("troubles", {})
    known: dict[str, tuple[int, float, float]] = {}
    archived = Counter[str]()
    for storage in context.storages():
        with suppress(ApplianceError), storage.partition.reading() as db:  # The data disk may be what is lost.
            for one in volume_table.summaries(db):
                count, scrubbed, backed_up = known.get(one.id, (0, one.scrubbed, one.backed_up))
                known[one.id] = (count + one.copies, min(scrubbed, one.scrubbed), min(backed_up, one.backed_up))
                archived[one.id] += archived_table.count_on(db, one.id)
    with context.storage() as storage:
        rows = []
        for volume in storage.volumes().values():
            absence, space = volume.absence(), volume.space()
            count, scrubbed, backed_up = known.get(volume.id, (0, 0, 0))
            is_full = space and space.free_mb <= copying.reserve_mb(volume)
            state = "absent" if absence else "retired" if volume.entry.retired else "full" if is_full else "present"
            rows.append(
                _describe(volume.entry)
                | {"state": state, "problem": absence or troubles.get(volume.name), "files": count}
                | (asdict(space) if space else {"free_mb": None, "total_mb": None})
                | {"retired": volume.entry.retired, "id": volume.id, "archived_files": archived[volume.id]}
                | {"scrub_period_began": _day(scrubbed), "backed_up": _day(backed_up)}
            )
        return rows


def _day(seconds: float) -> str | None:
    return f"{datetime.fromtimestamp(seconds):%F}" if seconds else None


@command("volume requests", access=Access.READ)
def volume_requests(context: CommandContext) -> object:
    """List the volumes that are asked for. `job drop` withdraws a request."""
    found = []
    for storage in context.storages():
        with storage.partition.reading() as db:
            found += [
                asdict(request) | context.partition_column(storage.settings) for request in recall.media_requests(db)
            ]
    return found


@command(
    "volume unarchive",
    VOLUME,
    argument(
        "--days",
        "how long they stay readable there (default: 7)",
        metavar="N",
        default=7,
        type=checked(parsing.whole_number(1, 3650)),
    ),
    access=Access.ACT,
    examples=["CEPH"],
)
def volume_unarchive(context: CommandContext, name: str, days: int) -> str:
    """Ask a bucket to restore from its archive class the files that recalls wait for. A cloud charges for that."""
    count = 0
    for storage in context.storages():
        volume = present(context, storage, name)
        with storage.partition.reading() as db:
            studies = {request.study for request in recall.media_requests(db) if request.volume == volume.name}
            paths = [path for study in studies for path in archived_table.needed_for(db, study, volume.name)]
        for done, path in enumerate(paths):
            context.dialog.progress(done, len(paths))
            count += volume.unarchive(path, days, context.dialog.waiting)
    if not count:
        return f"No recall waits for a file in an archive class of {volume.name}; `volume requests` lists the recalls."
    return f"The server is restoring {count} files, which can take hours. `serve` then brings them online."


@command(
    "volume retire", VOLUME, argument("--undo", "take it into use again", action="store_true"), examples=["ARRAY1"]
)
def volume_retire(context: CommandContext, name: str, undo: bool) -> str:
    """Write no more to a volume, and copy what it holds to the others."""
    entry = named(context, name)
    if entry.retired != undo:
        return f"{entry.name} is {'not retired' if undo else 'retired already'}; nothing was changed."
    context.settings.put_volume(replace(entry, retired=not undo))
    return f"{entry.name} is in use again." if undo else f"{entry.name} is retired. {_after_retiring(context, entry)}"


def _after_retiring(context: CommandContext, entry: VolumeEntry) -> str:
    """Say what becomes of a retired volume's files."""
    listed = volume_list(replace(context, partition=DEFAULT))
    own = next(row for row in listed if row["id"] == entry.id)
    others = [row for row in listed if not row["retired"]]
    if not own["files"]:
        return "The index knows of no copy on it, so there is nothing to move."
    if not others:
        return "Its files cannot be copied, since no other volume is in use; add one with `volume add`."
    if all(row["state"] != "present" for row in others):
        return "Its files cannot be copied until another volume with room is attached; see `volume list`."
    if own["state"] == "absent":
        return "It is absent: attach it, so that `serve` can copy the files that are only there."
    when = "" if context.ask_serve("listening", otherwise=None) else "Once it runs, "
    return f"{when}`serve` copies its files to the other volumes; then use `volume remove`."


@command("volume remove", VOLUME, CONFIRM, examples=["ARRAY1"])
def volume_remove(context: CommandContext, name: str, confirm: str) -> str:
    """Forget a volume. Nothing on it is erased."""
    entry = named(context, name)

    def confirm_loss(count: int) -> None:
        consequence = f"{count} files have no other good copy, and would be lost; `volume retire` copies them first"
        confirmation.require(confirm, f"lose {count} files", consequence)

    with ExitStack() as stack:
        all_partitions = replace(context, partition=DEFAULT).all_partitions()
        left = inventory.remove([stack.enter_context(one.storage()) for one in all_partitions], entry, confirm_loss)
    durable.remove(context.directory.volume_keys(entry.id), context.directory.volume_authority(entry.id))
    durable.remove(context.directory.volume_growth(entry.id))
    if updates.is_appliance():
        context.ask_system("detach", name=entry.name)
    return f"{entry.name} is forgotten." + f" {left} files of erased instances are still on it." * bool(left)


@command("volume sync", VOLUME, access=Access.ACT, examples=["SHELF-001"])
def volume_sync(context: CommandContext, name: str) -> str:
    """Back up the records to a volume, and bring its DICOMDIR up to date, as before it goes on the shelf."""
    tidy(context, name)
    if (entry := named(context, name)).retired:
        said = f"{entry.name} is retired, so no backup was written; only erased files are removed from it."
    else:
        said = f"The records are backed up to {entry.name}{', and its DICOMDIR is up to date' * entry.offline}."
        if waiting := sum(_waiting_for_copies(storage.partition) for storage in context.storages()):
            said += f" Studies that still wait for their copies: {waiting}."
    return f"{said} But {staying}." if (staying := what_stays(context, name)) else said


def what_stays(context: CommandContext, name: str) -> str | None:
    """Say which files of erased instances the volume has refused to remove, if any."""

    def indexes() -> Iterator["sqlite3.Connection"]:
        for storage in context.storages():
            with storage.partition.reading() as db:
                yield db

    return removal.what_stays(indexes(), named(context, name).id)


def _waiting_for_copies(partition: "Partition") -> int:
    study_states.notice(partition)
    with partition.reading() as db:
        return stock_table.count_to_copy(db)


def tidy(context: CommandContext, name: str) -> None:
    for storage in context.storages():
        removal.retry_all(storage.online, volume := present(context, storage, name), context.dialog.waiting)
        if not upkeep.tidy(storage.online, volume, context.dialog.waiting, backup_age_s=0):
            raise ApplianceError("a copy is still being written, and may be of an erased instance; try again")

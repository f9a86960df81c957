"""Copy stored instances into a file set, in a form that its profile allows."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import Rules
from appliance.archive.corrections import outgoing
from appliance.archive.database import identities
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.partitions.partition import Partition
from appliance.archive.search.query import Query
from appliance.archive.tiers.tiered_storage import NoRoomError, OfflineError, TieredStorage
from appliance.archive.volumes.layout import MAX_LABEL_BYTES, Label
from appliance.archive.volumes.store import VolumeError
from appliance.encoding.convert import convert, needs_mending
from appliance.encoding.dataset import part10, syntaxes
from appliance.encoding.dataset.attributes import Attributes, items_of, tags_of, text_of
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import FileSource, MalformedError, open_source
from appliance.encoding.dataset.syntaxes import name_of
from appliance.encoding.dataset.transcode import ConversionError
from appliance.encoding.directory import record_types
from appliance.errors import ApplianceError
from appliance.media import file_set
from appliance.media.file_set import FileSet
from appliance.media.folders import Folder
from appliance.media.loose_files import LooseFiles
from appliance.media.profiles import Calibration, Profile
from appliance.settings.data_directory.label import LABEL_NAME

_REGIONS = "SequenceOfUltrasoundRegions"
_TAGS = record_types.TAGS | tags_of(_REGIONS)


class _UnfitError(Exception):
    """The profile cannot hold this instance."""


@dataclass(frozen=True)
class Instance:
    file: StoredFile
    attributes: Attributes  # As the index has them, from the patient down.


@dataclass
class Exported:
    """The result of an export: its counts, and why instances were left out."""

    added: int = 0
    converted: int = 0
    already_there: int = 0
    misfits: int = 0  # Left out for the profile's sake.
    left_out: dict[str, str] = field(default_factory=dict)  # The reasons, by SOP Instance UID.


def instances_of(
    partition: Partition, study_uid: str, tick: Callable[[], None], patient: str | None = None
) -> list[Instance]:
    """A study's instances. If its UID stands under several patients, `patient` must say whose."""
    return matching(partition, {"StudyInstanceUID": study_uid}, tick, patient)


def matching(
    partition: Partition, wanted: Attributes, tick: Callable[[], None], patient: str | None = None
) -> list[Instance]:
    """The instances that match some unique keys. They must be one patient's, unless `patient` says whose are meant."""
    with partition.reading() as db:
        query = Query(db, Level.IMAGE, wanted, partition.keys(), Rules())
        if not (matches := list(query.matches(tick))):
            return []
        chosen = identities.choose(db, {match[0].row for match in matches}, patient)
        files = {file.number: file for file in query.files(tick)}
        return [
            Instance(files[match[-1].row], {key: value for one in match for key, value in one.attributes.items()})
            for match in matches
            if match[0].row == chosen
        ]


def refuse_volume(root: Path) -> None:
    """Raise if the folder is one of the archive's volumes.

    The archive writes a volume's DICOMDIR afresh, and would drop what was exported to it.
    """
    try:
        with Folder(root, links=False).open(LABEL_NAME) as fd:
            Label.decode(FileSource(fd, 0, MAX_LABEL_BYTES).peek(MAX_LABEL_BYTES))
    except (OSError, ApplianceError):
        return
    raise ApplianceError("that folder is one of the archive's volumes; export to another")


def export(
    storage: TieredStorage,
    instances: Sequence[Instance],
    target: FileSet | LooseFiles,
    profile: Profile,
    progress: Callable[[int, int], None],
) -> Exported:
    """Add instances to a file set, or a folder with no DICOMDIR, and commit it.

    An instance that cannot be exported is left out. A failing medium raises OSError, and a file set gains nothing.
    """
    result = Exported()
    for done, instance in enumerate(instances):
        file = instance.file

        def tick(done: int = done) -> None:
            progress(done, len(instances))

        try:
            if target.holds(file.sop_instance_uid, outgoing.version_of(storage.partition, file)):
                result.already_there += 1
            else:
                syntax = _syntax_for(instance, profile)
                _copy(storage, instance, syntax, target, profile, tick)
                result.added += 1
                result.converted += syntax != file.syntax
        except _UnfitError as error:
            result.misfits += 1
            result.left_out[file.sop_instance_uid] = f"{profile.title} cannot hold {error}"
        except ConversionError as error:
            result.misfits += 1
            result.left_out[file.sop_instance_uid] = f"cannot convert: {error}"
        except (DamagedFileError, OfflineError, VolumeError, NoRoomError) as error:
            result.left_out[file.sop_instance_uid] = str(error)
        progress(done + 1, len(instances))
    target.commit()
    return result


def remarks(target: FileSet, profile: Profile) -> list[str]:
    """List the ways in which the file set as a whole falls short of the profile."""
    outside = sum(
        not profile.takes_class(text_of(node.keys, "ReferencedSOPClassUIDInFile"))
        or not profile.takes_syntax(text_of(node.keys, "ReferencedTransferSyntaxUIDInFile"))
        for node in target.contents.files()
    )
    found = [f"files that were there before and are outside {profile.title}: {outside}"] if outside else []
    if target.contents.shares_a_patient_id():
        found.append("several people share a Patient ID; they are kept apart, but a viewer may show them as one")
    return found


def _syntax_for(instance: Instance, profile: Profile) -> str:
    file = instance.file
    if not profile.takes_class(file.sop_class_uid):
        raise _UnfitError(f"the class {name_of(file.sop_class_uid)}")
    if profile.takes_pixels(file.syntax, text_of(instance.attributes, "PhotometricInterpretation")):
        return file.syntax
    if file.syntax in syntaxes.ENCAPSULATED - syntaxes.DECODABLE:
        raise _UnfitError(f"{name_of(file.syntax)}, which the archive cannot decode")
    return syntaxes.EXPLICIT


def _copy(
    storage: TieredStorage,
    instance: Instance,
    syntax: str,
    target: FileSet | LooseFiles,
    profile: Profile,
    tick: Callable[[], None],
) -> None:
    version, drafting = outgoing.version_of(storage.partition, instance.file), file_set.drafting(target.folder.root)
    with outgoing.opened(storage, instance.file, tick) as (fd, file), drafting as (draft, stream):
        offset = stream.write(file_set.header(file.sop_class_uid, file.sop_instance_uid, syntax, version))
        if syntax != file.syntax or needs_mending(fd, file.offset, file.length, syntax):
            convert(storage.decoders, fd, file.offset, file.length, file.syntax, stream, syntax, tick)
        else:
            for chunk in FileSource(fd, file.offset, file.length).chunks(file.length):
                stream.write(chunk)
                tick()
        stream.flush()
        source = open_source(draft.fd, offset, draft.path.stat().st_size - offset, syntax)
        written = scan(source, syntax, _TAGS, _charset_override(fd))
        if written.fault:
            raise ConversionError(str(written.fault))
        _check_ultrasound(written.attributes, syntax, profile)
        attributes = written.attributes | instance.attributes
        target.add(draft, file.sop_class_uid, file.sop_instance_uid, syntax, attributes)


def _charset_override(fd: int) -> str | None:
    with suppress(MalformedError):
        return part10.read_meta(fd)[0].charset
    return None


def _check_ultrasound(attributes: Attributes, syntax: str, profile: Profile) -> None:
    """Raise _UnfitError if an image's colour model or calibration is outside an ultrasound profile.

    It is called after the conversion, which can change the colour model.
    """
    if not profile.takes_pixels(syntax, colour := text_of(attributes, "PhotometricInterpretation")):
        raise _UnfitError(f"uncompressed pixels in {colour[:16] or 'no colour model'}")
    regions = items_of(attributes, _REGIONS)
    if profile.calibration is not Calibration.NONE and not regions:
        raise _UnfitError("an image without region calibration")
    if profile.calibration is Calibration.COMBINED and not all("PixelComponentOrganization" in one for one in regions):
        raise _UnfitError("an image without pixel component calibration")

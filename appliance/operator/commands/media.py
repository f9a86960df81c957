"""Commands that import studies from discs, USB sticks and folders, and export studies to them."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from appliance.audit.actor import Actor
from appliance.audit.events import AuditTrail
from appliance.audit.message import Study as Subject
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError, NotFoundError, PrivateError
from appliance.media.profiles import PROFILES
from appliance.operator.commands.jobs import require_exact
from appliance.operator.commands.studies import WHOSE
from appliance.operator.context import CommandContext, NoAnswerError
from appliance.operator.medium import medium
from appliance.operator.present import Text, size_text
from appliance.operator.table import Access, FindingsError, argument, command

with deferred_imports():
    from appliance.archive.partitions import partition
    from appliance.archive.tiers import subjects as tiers_subjects
    from appliance.encoding.dataset import attributes
    from appliance.jobs import recall
    from appliance.media import exporting, file_set, importing, iso, loose_files, survey

if TYPE_CHECKING:
    from appliance.media.folders import Skipped
    from appliance.media.survey import Study

_COLUMNS = {
    "date": "StudyDate",
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "accession": "AccessionNumber",
    "description": "StudyDescription",
}
_WHERE = "on the console, from the top of the stick or disc"


def _study_lines(studies: list[dict[str, Any]]) -> Text:
    lines = Text()
    for one in studies:
        facts = [*(one[key] for key in _COLUMNS), ",".join(one["modalities"]), f"{one['files']} files"]
        lines.append("  ".join([f"{one['number']}.", *filter(None, facts), size_text(one["size_mb"])]))
        lines.append(f"   {one['uid'] or '(no study)'}")
    return lines


def brief_import(report: dict[str, Any]) -> object:
    lines = _study_lines(report["studies"]) or Text(["No study was found."])
    lines += [f"Skipped {one['file']}: {one['reason']}" for one in report["skipped"]]
    lines += [f"FAILED {one['file']}: {one['reason']}" for one in report["failed"]]
    if "stored" in report:
        counts = {**report, "skipped": len(report["skipped"]), "failed": len(report["failed"])}
        keys = ("already_stored", "replaced", "repaired", "skipped", "failed", "not_tried")
        parts = [
            f"{report['stored']} stored",
            *(f"{counts[key]} {key.replace('_', ' ')}" for key in keys if counts[key]),
        ]
        lines.append(", ".join(parts) + ".")
    return lines


@command(
    "import",
    argument("path", f"a folder, a DICOMDIR or one file; {_WHERE}", metavar="PATH", type=str.strip),
    argument("--list", "only show what is there", action="store_true", dest="only_list"),
    argument("--study", "only this one, by its UID or its number in the list", metavar="STUDY", action="append"),
    argument("--all", "every study, without the console's question", action="store_true", dest="every"),
    access=Access.ACT,
    examples=["/media/cdrom", "/media/cdrom --list", "/ --study 1 --study 3"],
    brief=brief_import,
    private="path",
)
def import_media(
    context: CommandContext, path: str, only_list: bool, study: list[str] | None, every: bool
) -> dict[str, object]:
    """Store the DICOM files of a disc, a stick or a folder."""
    if study and every:
        raise ApplianceError("give --study or --all, not both")
    with _place(context, path, writable=False) as place:
        found = survey.survey(place, context.dialog.waiting, links=not context.confined)
        chosen = _select(found.studies, study) if study else dict(enumerate(found.studies, 1))
        if only_list:
            return {"studies": _describe(chosen), **_report(found.skipped)}
        if context.confined and chosen and not (study or every):
            chosen = _ask(context, found.studies)
        subjects = [Subject.of(one.attributes) for one in chosen.values()]
        with context.storage() as storage, _audited(context, AuditTrail.imported, place, subjects) as failures:
            result = importing.store(storage, found, list(chosen.values()), context.dialog.progress)
            if result.stopped_by or any(one.is_fault for one in result.skipped):
                failures.append("not every file was imported")
    report: dict[str, object] = {
        "studies": _describe(chosen),
        "stored": result.outcomes[partition.Outcome.STORED],
        "already_stored": result.outcomes[partition.Outcome.IDENTICAL]
        + result.outcomes[partition.Outcome.ONLINE_AGAIN],
        "replaced": result.outcomes[partition.Outcome.REPLACED],
        "repaired": result.outcomes[partition.Outcome.REPAIRED],
        "not_tried": result.not_tried,
        **_report(result.skipped),
    }
    if result.stopped_by:
        raise FindingsError(f"the import stopped: {result.stopped_by}; mend that, then import again", report)
    if faults := sum(one.is_fault for one in result.skipped):
        raise FindingsError(f"files not imported: {faults}; the report says why, and the others are stored", report)
    return report


def brief_export(report: dict[str, Any]) -> object:
    return {key: value for key, value in report.items() if value or key == "added"}


_EXPORT = (
    argument("path", f"a new folder, or one with a file set to add to; {_WHERE}", metavar="DIR", type=str.strip),
    argument(
        "--profile", f"{', '.join(PROFILES)} (default: general)", metavar="NAME", choices=PROFILES, default="general"
    ),
    argument("--iso", "also write the file set as the disc image DIR.iso", action="store_true", dest="as_image"),
    argument("--no-dicomdir", "write only the files, as DIR/UID.dcm", action="store_true"),
)
_UID = argument("uid", "its UID", metavar="UID", type=str.strip)


@command(
    "export",
    argument("uid", "the study's UID in `study list`", metavar="UID", type=str.strip),
    *_EXPORT,
    WHOSE,
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1 /media/stick", "1.2.840.113619.2.55.3.1 disc --profile ultrasound --iso"],
    brief=brief_export,
    private=("path", "patient"),
)
def export(
    context: CommandContext,
    uid: str,
    path: str,
    profile: str,
    as_image: bool,
    patient: str | None = None,
    no_dicomdir: bool = False,
) -> dict[str, object]:
    """Write a study to a folder with a DICOMDIR, or add it to one."""
    return _export(context, "study", {"StudyInstanceUID": uid}, patient, _Output(path, profile, as_image, no_dicomdir))


@command(
    "series export",
    _UID,
    *_EXPORT,
    argument("--study", "from which study, if it came in several", metavar="UID", type=str.strip),
    WHOSE,
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1.2 /media/stick"],
    brief=brief_export,
    private=("path", "patient"),
)
def series_export(
    context: CommandContext, uid: str, study: str | None, patient: str | None, **output: Any
) -> dict[str, object]:
    """Write a series to a folder, as `export` does a study."""
    wanted = {"SeriesInstanceUID": uid} | ({} if study is None else {"StudyInstanceUID": study})
    return _export(context, "series", wanted, patient, _Output(**output))


@command(
    "instance export",
    _UID,
    *_EXPORT,
    access=Access.ACT,
    examples=["1.2.840.113619.2.55.3.1.2.7 /media/stick --no-dicomdir --profile none"],
    brief=brief_export,
    private="path",
)
def instance_export(context: CommandContext, uid: str, **output: Any) -> dict[str, object]:
    """Write one instance to a folder, as `export` does a study."""
    return _export(context, "instance", {"SOPInstanceUID": uid}, None, _Output(**output))


@dataclass(frozen=True)
class _Output:
    path: str
    profile: str
    as_image: bool
    no_dicomdir: bool


def _export(
    context: CommandContext, kind: str, wanted: dict[str, Any], patient: str | None, output: _Output
) -> dict[str, object]:
    for keyword, value in wanted.items():
        require_exact(keyword, value)
    if output.as_image and output.no_dicomdir:
        raise ApplianceError("a disc image needs its DICOMDIR; give --iso or --no-dicomdir, not both")
    profile = PROFILES[output.profile]
    with context.storage() as storage:
        if not (instances := exporting.matching(storage.partition, wanted, context.dialog.waiting, patient)):
            raise NotFoundError(f"there is no {kind} {next(iter(wanted.values()))}; `study list` shows them")
        if volumes := sorted(set(recall.request_offline(storage, [one.file for one in instances]).values())):
            raise ApplianceError(f"the {kind} is offline; {recall.cure(storage, volumes)}, then export again")
        with _place(context, output.path, writable=True) as place:
            folder, image = iso.places(place) if output.as_image else (place, None)
            exporting.refuse_volume(folder)
            subjects = tiers_subjects.studies_of(storage.online, [one.file for one in instances])
            with (
                (loose_files if output.no_dicomdir else file_set).updating(folder) as target,
                _audited(context, AuditTrail.exported, folder, subjects) as failures,
            ):
                result = exporting.export(storage, instances, target, profile, context.dialog.progress)
                if result.left_out:
                    failures.append(f"{len(result.left_out)} instances are left out")
                report: dict[str, object] = {
                    "profile": profile.title,
                    "added": result.added,
                    "converted": result.converted,
                    "already_there": result.already_there,
                    "left_out": [{"uid": one, "reason": reason} for one, reason in result.left_out.items()],
                    "remarks": Text([] if output.no_dicomdir else exporting.remarks(target, profile)),
                }
                if image and target.directory_name:
                    iso.write(target, image, context.dialog.progress)
                    report["image"] = image.name if context.confined else str(image)
    if result.left_out:
        cure = "; `--profile none` takes any instance as it is stored" if result.misfits else ""
        raise FindingsError(f"{len(result.left_out)} of {len(instances)} instances are left out{cure}", report)
    return report


@contextmanager
def _place(context: CommandContext, path: str, *, writable: bool) -> Iterator[Path]:
    """Yield the folder or file for an import or export, turning errors that may quote its path into PrivateError.

    Folders are often named after the patient, so such an error must not be recorded. Code in the block that quotes
    the path raises PrivateError itself.
    """
    if not path:
        raise ApplianceError("the path is empty; name a folder")
    try:
        with ExitStack() as stack:
            try:
                place = stack.enter_context(medium(context, path, writable=writable))
            except ApplianceError as error:  # From `system`, which was told the path.
                raise PrivateError(str(error)) from None
            yield place
    except OSError as error:
        raise PrivateError(f"{path}: {error.strerror or error}; check that disk, its room and its rights") from None


@contextmanager
def _audited(
    context: CommandContext,
    tell: Callable[[AuditTrail, Actor, str, Subject, str], None],
    place: Path,
    subjects: Sequence[Subject],
) -> Iterator[list[str]]:
    """Write an audit message for each study, however the block ends. The block adds its failures to the list."""
    trail, failures = AuditTrail(context.directory, context.settings), list[str]()
    try:
        yield failures
    except BaseException:
        failures.append("it was broken off")
        raise
    finally:
        for subject in subjects:
            tell(trail, context.actor, place.absolute().as_uri(), subject, "; ".join(failures))


def _select(studies: Sequence["Study"], words: Sequence[str]) -> dict[int, "Study"]:
    chosen: dict[int, Study] = {}
    for word in map(str.strip, words):
        if not (fitting := {at: one for at, one in enumerate(studies, 1) if word and word in (str(at), one.uid)}):
            raise PrivateError(f"there is no study {word} there; `import PATH --list` shows them")
        chosen |= fitting
    return dict(sorted(chosen.items()))


def _ask(context: CommandContext, studies: Sequence["Study"]) -> dict[int, "Study"]:
    every = dict(enumerate(studies, 1))
    context.dialog.show(_study_lines(_describe(every)))
    while True:
        try:
            answer = context.dialog.ask("Import which: numbers, all or none [all]: ").strip().lower()
        except NoAnswerError:
            return every
        if answer in ("", "all"):
            return every
        if answer == "none":
            raise ApplianceError("nothing was imported")
        try:
            return _select(studies, re.split(r"[ ,]+", answer))
        except PrivateError:
            context.dialog.show(f"Type numbers from 1 to {len(studies)}, with spaces between them.")


def _describe(studies: dict[int, "Study"]) -> list[dict[str, Any]]:
    return [
        {"number": number}
        | {name: attributes.text_of(one.attributes, key) for name, key in _COLUMNS.items()}
        | {
            "modalities": sorted(one.modalities),
            "files": len(one.names),
            "size_mb": -(-one.size_bytes >> 20),
            "uid": one.uid,
        }
        for number, one in studies.items()
    ]


def _report(skipped: Sequence["Skipped"]) -> dict[str, object]:
    return {
        key: [{"file": one.name, "reason": one.reason} for one in skipped if one.is_fault == is_fault]
        for key, is_fault in (("skipped", False), ("failed", True))
    }

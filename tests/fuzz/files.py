"""The files that people import."""

import base64
import io
import itertools
import json
import shutil
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs7, pkcs12

from appliance.access import certificate_files
from appliance.archive.database import index
from appliance.archive.workflow import schedule_files
from appliance.encoding.dataset import attributes, charsets, part10, syntaxes
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.directory import dicomdir, dicomdir_reading
from appliance.encoding.recognition import recognise, true_syntax
from appliance.errors import ApplianceError, UnconfirmedError
from appliance.media import importing
from appliance.media.survey import survey
from appliance.operator.commands.backup import settings_restore
from appliance.system import provisioning
from appliance.system.network.plan import Atm, Host, Link, Plan, Pvc, Route
from tests.fuzz import samples
from tests.fuzz.target import Target
from tests.support.archive import Archive
from tests.support.certificates import Identity
from tests.support.objects import CT, EXPLICIT, data_set, to_bytes
from tests.support.workflow import WORKLIST

_IMPORTS_AN_ARCHIVE = 1000  # Then it is made anew, so that a long run fills no disk.


def _part10_files(_):
    for syntax, instance, data in samples.data_sets():
        yield dicomdir.file_header(CT, instance.SOPInstanceUID, syntax) + data
    yield (bare := to_bytes(samples.instance(7)))
    yield part10.FileMeta(CT, "1.2.3.4.7", EXPLICIT, "CT1", "20260102093000", "cp1251").encode() + bare


def _recognising(folder):
    def run(data):
        with suppress(MalformedError):
            part10.parse_meta(data)
        (path := folder / "IMAGE").write_bytes(data)
        with path.open("rb") as file, suppress(MalformedError):
            return (
                bool(content := recognise(file.fileno())) and true_syntax(file.fileno(), content) in syntaxes.SUPPORTED
            )
        return False

    return run


def _storages(folder):
    while True:
        Archive(folder).set(min_free_mb=1)
        with Archive(folder).context().storage() as storage:
            yield from [storage] * _IMPORTS_AN_ARCHIVE
        shutil.rmtree(folder / "data")


def _importing(folder):
    """All the way into the index. Each input is given a UID of its own, or most would end as duplicates."""
    storages, numbers = _storages(folder), itertools.cycle(range(10_000))

    def run(data):
        (path := folder / "IMAGE").write_bytes(data.replace(b"1.2.3.4.", b"1.9%04d." % next(numbers)))
        storage = next(storages)
        try:
            found = survey(path, lambda: None, links=False)
        except ApplianceError:
            return False
        result = importing.store(storage, found, found.studies, lambda *_: None)
        assert not result.stopped_by, result.stopped_by
        return bool(result.outcomes)

    return run


def _directories(_):
    members = []
    for number in (1, 2):
        values = attributes.decode(to_bytes(samples.instance(number)), syntaxes.EXPLICIT_LAYOUT)[0]
        members.append(dicomdir.Member(("IMAGES", f"I{number}"), CT, f"1.2.3.4.{number}", EXPLICIT, values))
    dicomdir.write(target := io.BytesIO(), "DISC", "1.2.3", members)
    yield target.getvalue()


def _browsing(folder):
    (folder / "IMAGES").mkdir()
    (folder / "IMAGES/I1").touch()

    def run(data):
        (path := folder / dicomdir.NAME).write_bytes(data)
        survey(folder, lambda: None, links=False)
        with path.open("rb") as file, suppress(MalformedError):
            return bool((content := recognise(file.fileno())) and dicomdir_reading.read_tree(file.fileno(), content))
        return False

    return run


def _schedules(_):
    table = (
        "Monday\nPatientID;Patient's Name;PatientBirthDate;PatientSex;ScheduledProcedureStepStartDate;"
        "ScheduledProcedureStepStartTime;Modality;PatientWeight;PregnancyStatus;StudyInstanceUID\n"
        '="007";"Müller, Jörg";1970-01-31;m;21/12/2026;2:30 pm;CT;70,5;4;1.2.3\n'
        "8;Doe^Jane;3 Feb 1980;F;21.12.26 09:30;;mr;;;\n"
    )
    yield from (table.encode(encoding) for encoding in ("utf-8", "cp1252", "utf-16"))
    step = data_set(Modality="CT", ScheduledProcedureStepStartDate="20261221")
    yield (entry := to_bytes(data_set(PatientName="Doe^Jane", PatientID="8", ScheduledProcedureStepSequence=[step])))
    yield dicomdir.file_header(WORKLIST, "1.2.3", EXPLICIT) + entry


def _schedule(data):
    try:
        entries = schedule_files.read(data).entries
    except ApplianceError:
        return False
    for entry in entries:
        index.dump(entry).encode()
        attributes.encode(entry, syntaxes.EXPLICIT_LAYOUT, charsets.named("ISO_IR 192"))
    return True


def _presets(_):
    example = (Path(__file__).parents[2] / "docs/appliance.toml").read_bytes()
    yield from (example, example + b'rights = ["echo", "store"]\ntls = true\ncharset = "ISO_IR 100"\n')


def _provision(data):
    with suppress(ApplianceError):
        return bool(provisioning.parse("appliance.toml", data))
    return False


def _backups(folder):
    archive = Archive(folder)
    for command in (
        "set transfer_syntax_order 1.2.840.10008.1.2",
        "set max_associations 8",
        "station add VIEWER 10.1.2.3 104 --span",
        "route add VIEWER --when Modality=CT --hours 22:00-06:00",
        "prefetch add VIEWER --when Modality=MG --newest 2",
        "retention add 30y --when Modality=MG",
        "compression add jpeg-ls --after 30d",
        f"volume add NEAR {folder / 'near'}",
        "partition add CARDIO",
        f"settings backup {folder / 'backup.json'}",
    ):
        archive.run(*command.split())
    backup = json.loads((folder / "backup.json").read_bytes())
    yield json.dumps(backup).encode()
    plan = Plan(
        links=(Link("lan1", ("10.1.2.3/24",), ("10.1.2.1",)),),
        routes=(Route("10.9.0.0/16", "10.1.2.2", "lan1"),),
        hosts=(Host("viewer", "10.1.2.30"),),
        atm=Atm("10.5.0.1/24", (Pvc("10.5.0.2", "0.100"),)),
    )
    yield json.dumps(backup | {"tables": {}, "network": plan.to_record()}).encode()


def _restoring(folder):
    context = Archive(folder).context()

    def run(data):
        (path := folder / "backup.json").write_bytes(data)
        try:
            settings_restore(context, str(path), usb=False, keep_network=False, confirm="")
        except ApplianceError as error:
            return isinstance(error, UnconfirmedError)
        raise AssertionError("it was restored without a confirmation")

    return run


def _certificates(folder):
    made = Identity.make(folder, "archive", "IP:127.0.0.1")
    yield (both := made.certificate.read_bytes() + made.key.read_bytes())
    found = certificate_files.parse("both", both, str)
    yield (der := found.certificates[0].public_bytes(serialization.Encoding.DER))
    yield base64.b64encode(der)
    yield pkcs7.serialize_certificates(found.certificates, serialization.Encoding.DER)
    yield pkcs12.serialize_key_and_certificates(
        b"", *found.keys, *found.certificates, None, serialization.NoEncryption()
    )


def _certify(data):
    with suppress(ApplianceError):
        return bool(certificate_files.parse("file", data, lambda: "password"))
    return False


TARGETS = {
    "part10": Target(_part10_files, _recognising),
    "import": Target(_part10_files, _importing),
    "dicomdir": Target(_directories, _browsing),
    "worklist": Target(_schedules, lambda _: _schedule),
    "provisioning": Target(_presets, lambda _: _provision, has_literals=True),
    "backup": Target(_backups, _restoring, has_literals=True),
    "certificate": Target(_certificates, lambda _: _certify),
}

"""What the released version stored is all there under today's code, and the release can take over again."""

import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.formats import hospital
from tests.formats.release import Installation, ReleasedArchive
from tests.support.archive import Archive
from tests.support.jobs import reaches, send, the_job
from tests.support.objects import series
from tests.support.volumes import copies_on

pytestmark = pytest.mark.integration

_VOLATILE = {"free_mb", "total_mb", "used_percent"}  # Measured afresh at each call.


def differences(released, today, where=""):
    """Where two results differ. Today's may have more keys."""
    if isinstance(released, dict) and isinstance(today, dict):
        for key in sorted(released.keys() - _VOLATILE):
            yield from differences(released[key], today.get(key, "(missing)"), f"{where}/{key}")
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        for at, pair in enumerate(zip(released, today, strict=True)):
            yield from differences(*pair, f"{where}/{at}")
    elif released != today:
        yield f"{where}: the release has {released!r:.300}, today's code {today!r:.300}"


def assert_same(released, today):
    assert not (found := list(differences(released, today))), "\n".join(found)


@contextmanager
def serving(archive):
    try:
        yield archive.start()
        archive.stop()
    finally:
        archive.kill()


@dataclass
class CommandContext:
    """A folder with a data directory and a volume, and what the release has said of them."""

    folder: Path
    installation: Installation
    token: str = ""
    records: dict = None
    images: dict = None
    audit: list = None

    def released(self, name="."):
        return self._logging_apart(ReleasedArchive(self.folder / name, self.installation))

    def today(self, name="."):
        return self._logging_apart(Archive(self.folder / name))

    def _logging_apart(self, archive):
        """The check for faults reads the log after `reset` has removed the folder."""
        archive.log_path = Path(tempfile.mkdtemp(dir=self.folder.parent), "serve.log")
        return archive

    def save(self):
        shutil.copytree(self.folder, self.folder.with_name("saved"))

    def reset(self):
        """In the same place, since the settings hold the volume's path."""
        shutil.rmtree(self.folder)
        shutil.copytree(self.folder.with_name("saved"), self.folder)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    base = tmp_path_factory.mktemp("two-versions")
    with closing(Installation(base / "release")) as installation:
        context = CommandContext(base / "site", installation)
        archive = context.released()
        context.released("peer").run("certificate", "export", context.folder / "peer.pem")
        context.token = hospital.configure(archive, context.folder / "shelf", context.folder / "peer.pem")
        with serving(archive):
            hospital.work(archive, "R")
        context.save()
        context.audit, context.records = archive.run("audit", "--lines", 1000), hospital.records(archive)
        with serving(archive):
            context.images = hospital.images(archive)
        yield context


@pytest.fixture
def context(filled):
    filled.reset()
    return filled


def test_all_that_the_release_stored_is_there(context):
    assert [name for name, found in context.records.items() if not found and name.startswith("arm")] == ["arm: damage"]
    assert len(context.images["arm: instances"]) == 23
    archive = context.today()
    assert_same(context.audit, archive.run("audit", "--lines", 1000))
    assert_same(context.records, hospital.records(archive))
    with serving(archive):
        assert_same(context.images, hospital.images(archive))
        assert hospital.admits(archive, context.token)
        archive.run("correction", "undo", archive.run("bin", "list")[-1]["id"])
        assert len(archive.find("IMAGE", SOPInstanceUID="")) == 25


def test_reindex_and_the_settings_backup_change_nothing(context):
    archive = context.today()
    archive.run("reindex")
    archive.run("settings", "restore", context.folder / "settings-backup.json", "--confirm", "restore")
    assert_same(context.records, hospital.records(archive))
    with serving(archive):
        assert_same(context.images, hospital.images(archive))


def test_lost_indexes_are_built_from_the_released_files_stub_files_and_journal(context):
    archive = context.today()
    for path in archive.data.glob("online/partitions/*/index.sqlite*"):
        path.unlink()
    assert archive.run("verify")["problems"] == []
    with serving(archive):
        assert_same(context.images | {"worklist": []}, hospital.images(archive))


def test_a_migrated_index_has_the_schema_of_a_new_one(context):
    def schema(archive):
        archive.run("verify")
        with closing(sqlite3.connect(archive.partition / "index.sqlite")) as db:
            columns = "SELECT m.name, c.* FROM sqlite_master m LEFT JOIN pragma_table_info(m.name) c ORDER BY 1, 2"
            return db.execute(columns).fetchall()

    assert schema(context.today()) == schema(context.today("new"))


def restored(archive, shelf):
    """What a new appliance has after it has taken over from the volume."""
    archive.run("volume", "add", "SHELF", shelf)
    archive.run("volume", "restore", "SHELF", "--confirm", "restore")
    assert copies_on(archive)["SHELF"]
    kept = ("settings", "station list", "route list", "study list", "correction list", "worklist list", "step list")
    found = {words: archive.run(*words.split()) for words in kept}
    found["jobs"] = [(job["kind"], job["station"], job["subject"]) for job in archive.run("job", "list")]
    with serving(archive):
        return found | hospital.images(archive)


def test_the_released_volume_restores_as_it_did(context):
    expected = restored(context.released("successor"), context.folder / "shelf")
    context.reset()
    assert_same(expected, restored(context.today("successor"), context.folder / "shelf"))


def test_the_release_takes_over_what_todays_code_has_worked_on(context):
    archive = context.today()
    archive.run("route", "add", "VNA", "--when", "Modality=NM")
    archive.run("retention", "series", "add", "1d", "--when", "Modality=CT")
    archive.run("station", "edit", "RIS", "--max-pdu", 32768)
    archive.run("worklist", "edit", archive.run("worklist", "list")[0]["id"], "Modality=MR")
    with serving(archive):
        hospital.work(archive, "T")
    archive.run("reindex")
    archive.run("settings", "backup", context.folder / "todays-backup.json")
    shutil.copytree(context.folder, worked_on := context.folder.with_name("worked-on"))
    records = hospital.records(archive)
    with serving(archive):
        images = hospital.images(archive)
    shutil.rmtree(context.folder)
    worked_on.rename(context.folder)

    earlier = context.released()
    assert_same(hospital.records(earlier), records)
    assert "1d" not in [rule["keep"] for rule in earlier.run("retention", "list")]
    earlier.run("reindex")
    earlier.run("settings", "restore", context.folder / "todays-backup.json", "--confirm", "restore")
    with serving(earlier):
        assert_same(hospital.images(earlier), images)
        earlier.store(*series(1))
    assert archive.run("verify")["problems"] == []
    assert len(restored(context.released("successor"), context.folder / "shelf")["study list"]["studies"]) >= 2


def test_the_release_keeps_a_deletion_after_commitment_that_it_cannot_carry_out(context):
    archive, vault = context.today("sender"), context.today("vault")
    vault.set(ae_title="VAULT")
    archive.set(keep_committed_s=3600, retry_count=0, retry_store_errors=True, migrator_ae_title="MIGRATOR")
    archive.run("station", "add", "MODALITY", "127.0.0.1")
    with serving(vault), serving(archive):
        vault.run("station", "add", "arm", "127.0.0.1", archive.port)
        options = ["--commit", "--echo-first", "--query-model", "patient-root", "--delete-committed", "--confirm"]
        archive.run("station", "add", "VAULT", "127.0.0.1", vault.port, *options, "delete committed")
        reaches(archive, send(archive, archive.store(*series(1)), to="VAULT"), "done")
    job, station = the_job(archive, "delete-committed"), archive.run("station", "show", "VAULT")
    earlier = context.released("sender")
    assert [one["kind"] for one in earlier.run("job", "list")] == ["delete-committed", "send"]
    earlier.run("set", "bin_days", 7)
    earlier.run("reindex")
    assert (archive.run("station", "show", "VAULT"), archive.run("settings")["keep_committed_s"]) == (station, 3600)
    archive.run("job", "retry", job["id"])
    with serving(archive):
        assert reaches(archive, job, "done")["done"] == 1
    earlier.run("reindex")
    earlier.run("correction", "undo", earlier.run("bin", "list")[0]["id"])
    assert len(earlier.run("study", "list")["studies"]) == 1

"""Make, undo and purge corrections. docs/corrections.md names each step, and what a crash after it leaves."""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from appliance import durable
from appliance.archive.attributes.keys import Level
from appliance.archive.correction_records import correction_table, journal
from appliance.archive.correction_records.correction_table import IndexedCorrection
from appliance.archive.correction_records.journal import Action, Correction, Deletion
from appliance.archive.corrections import undoing
from appliance.archive.corrections.planning import EditPlanner
from appliance.archive.database import index
from appliance.archive.database.tables import bin_table, instance_table, stock_table, study_table
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.indexing import refile
from appliance.archive.indexing.refile import Headers
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import erasure
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.audit.actor import Actor
from appliance.audit.events import AuditTrail
from appliance.audit.message import Study
from appliance.encoding.dataset.attributes import text_of
from appliance.errors import ApplianceError

# Both are asked twice: to read the files, and then under the lock, where the answer counts.
Changes = Callable[[sqlite3.Connection], Mapping[int, Mapping[str, str]]]  # By the study's row.
Choice = Callable[[sqlite3.Connection], tuple[int, list[StoredFile]]]  # A study's row, and some of its instances.


@dataclass(frozen=True)
class CorrectionEditor:
    """Makes corrections in one partition on behalf of `actor`. `what` names the command or event."""

    storage: TieredStorage
    actor: Actor
    what: str
    station: str = ""
    tick: Callable[[], None] = lambda: None

    @property
    def partition(self) -> Partition:
        return self.storage.partition

    def edit(
        self, changes: Changes, *, whole_patient: bool = False, checks_dates: bool = True
    ) -> IndexedCorrection | None:
        """Change studies' attributes. Returns None if everything has those values already.

        `whole_patient` says that the studies are all of one patient's, so that those in the bin change too.
        `checks_dates` refuses a birth date after the date of a study.
        """

        def plan(db: sqlite3.Connection, headers: Headers) -> Correction | None:
            planner = EditPlanner(db, headers, self.tick, self.what == journal.MOVE, checks_dates)
            edits = planner.edits(changes(db), whole_patient=whole_patient)
            return self._new(Action.EDIT, edits=edits) if edits else None

        return self._make(plan)

    def delete(self, choice: Choice, level: Level, named: Sequence[str] = ()) -> IndexedCorrection | None:
        """Move the chosen instances of a study to the bin. Returns None if the choice is empty."""

        def plan(db: sqlite3.Connection, headers: Headers) -> Correction | None:
            row, files = choice(db)
            if not files:
                return None
            study, arrivals = study_table.get(db, row).attributes, set[tuple[str, str]]()
            if (uid := text_of(study, "StudyInstanceUID")) in headers.configuration.pins:
                raise ApplianceError("the study is pinned; use `study unpin`")
            for file in files:
                self.tick()
                entries = filter(None, map(headers.of, instance_table.versions(db, file.sop_instance_uid)))
                times = [instance_table.received(db, file), *(entry.meta.received for entry in entries)]
                arrivals |= {(file.sop_instance_uid, received) for received in times}
            patient = {key: text_of(study, key) for key in ("PatientID", "IssuerOfPatientID", "PatientName")}
            listed = [list(one) for one in sorted(arrivals)]
            return self._new(Action.DELETE, deletion=Deletion(uid, level.name, list(named), listed, patient))

        return self._make(plan)

    def undo(self, number: int) -> IndexedCorrection:
        """Take back an edit or a deletion. It is refused if it would restore nothing."""

        def plan(db: sqlite3.Connection, headers: Headers) -> Correction:
            known = correction_table.get(db, number)
            if reason := undoing.obstacle(db, headers, known, self.tick):
                raise ApplianceError(f"correction {number} cannot be undone: {reason}")
            return self._new(Action.UNDO, concerns=known.correction.id)

        made = self._make(plan, headers=self._with_binned_files_repaired(number))
        assert made
        return made

    def empty_bin(self, older_than_days: int) -> list[IndexedCorrection]:
        """Erase the deletions that have been in the bin for at least so many days, and return them."""
        before = f"{datetime.now(UTC) - timedelta(older_than_days):%Y%m%d%H%M%S.%f}+0000"
        with self.partition.reading() as db:
            due = correction_table.in_bin(db, before)
        return self.erase(due)

    def erase(self, deletions: Sequence[IndexedCorrection]) -> list[IndexedCorrection]:
        """Erase these deletions and no others. Returns those that were still in the bin."""
        erased = [known for known in deletions if self._make(partial(self._purge, known))]
        self._discard_purged()
        return erased

    def adopt(self, correction: Correction) -> None:
        """Apply a correction from a volume or another disk, unless it is known. Another appliance may have made it."""
        self._make(lambda db, _: None if correction_table.with_id(db, correction.id) else correction, is_news=False)

    def _purge(self, known: IndexedCorrection, db: sqlite3.Connection, _: Headers) -> Correction | None:
        return (
            None
            if correction_table.get(db, known.number).fate
            else self._new(Action.PURGE, concerns=known.correction.id)
        )

    def _discard_purged(self) -> None:
        def choose(db: sqlite3.Connection) -> list[StoredFile]:
            stock_table.drop_orphans(db)
            return bin_table.purged(db)

        with self.partition.reading() as db:
            is_due = bool(bin_table.purged(db))
        if is_due:
            erasure.erase(self.partition, choose)

    def _with_binned_files_repaired(self, deletion: int) -> Headers:
        """Fetch from the volumes those of a deletion's files that cannot be read. Raises if a volume is absent."""
        headers = Headers(self.partition.files, self.partition.configuration())
        with self.partition.reading() as db:
            files = bin_table.files_of(db, deletion)
        if not (unreadable := [file for file in files if not headers.of(file)]):
            return headers
        for file in unreadable:
            with suppress(DamagedFileError):
                self.storage.recall(file, self.tick)
        return Headers(headers.files, headers.configuration)

    def _new(self, action: Action, **parts: Any) -> Correction:
        title = self.partition.configuration().settings.ae_title
        return Correction(action, self.what, self.actor.name, title, self.station, **parts)

    def _make(
        self,
        plan: Callable[[sqlite3.Connection, Headers], Correction | None],
        *,
        is_news: bool = True,
        headers: Headers | None = None,
    ) -> IndexedCorrection | None:
        partition = self.partition
        headers = headers or Headers(partition.files, partition.configuration())
        partition.follow_journal()
        with partition.reading() as db:
            plan(db, headers)
        with partition.writing() as db:
            partition.catch_up(db)
            if not (correction := plan(db, headers)):
                return None
            number = max([correction_table.last(db), *journal.numbers(partition.files)]) + 1
            try:
                with index.transaction(db):
                    refile.apply(db, headers, number, correction, partition.listener if is_news else None)
                    journal.write(partition.files, number, correction)
            except BaseException:
                with suppress(OSError, sqlite3.Error):
                    if correction_table.last(db) < number:
                        durable.remove(journal.path(partition.files, number))
                raise
            refile.summarise(db, partition.files)
            partition.settle(db)
            concerned = correction_table.with_id(db, correction.concerns)
        if is_news:
            self._tell(correction, concerned.correction if concerned else correction)
        return IndexedCorrection(number, "", correction)

    def _tell(self, made: Correction, about: Correction) -> None:
        """Record a correction for the site's audit collector. A study that is moved is named under both patients."""
        trail = AuditTrail(self.storage.directory, self.storage.settings_file)
        for edit in about.edits:
            names = (edit.before, edit.before | edit.changes)
            for patient in dict.fromkeys((one["PatientID"], one["PatientName"]) for one in names):
                trail.edited(self.actor, Study(edit.study, *patient))
        if deletion := about.deletion:
            study = Study.of(deletion.patient | {"StudyInstanceUID": deletion.study})
            if made.action == Action.UNDO:
                trail.edited(self.actor, study)
            else:
                trail.deleted(self.actor, study, whole=deletion.level == Level.STUDY.name)

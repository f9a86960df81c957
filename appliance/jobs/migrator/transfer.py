"""Migrate one study: have it moved unless the destination holds all of it, and compare the instance counts."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from appliance.archive.database.tables import instance_table, study_table
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import erased
from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs.migrator import patients
from appliance.jobs.migrator.finder import Finder
from appliance.jobs.migrator.records import Study, StudyState
from appliance.scu import find
from appliance.scu.models import is_single_value
from appliance.scu.move import Moved, move
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.conversation import BrokenError, NotOfferedError
from appliance.wire.outbound import CallError, RejectedError
from appliance.wire.status import Status

_UIDS_IN_A_MOVE = 100


class UnknownDestinationError(Exception):
    pass


@dataclass(frozen=True)
class _Move:
    sent: int
    total: int = 0  # 0 if it never said.
    fault: str = ""


@dataclass(frozen=True)
class Transfer:
    """Moves a migration's studies from the source to the destination, and verifies each.

    Several threads share it. Each has at most one association at a time, since old archives allow few.
    """

    source: Station
    destination: Station | None  # None is ourselves.
    partition: Partition
    settings: Settings
    silent_cap: int | None
    tick: Callable[[], None]
    with_deleted: bool = False  # What was deleted here is fetched too.
    by_series: bool = False  # Each series has a move of its own.
    job: int = 0  # Whose listing has recorded the studies' patients.

    @property
    def title(self) -> str:
        return self.destination.ae_title if self.destination else self.settings.ae_title

    def settle(self, study: Study) -> Study:
        """Move a study if need be, and return it with its new state and counts.

        Raises CallError if a station cannot be called.
        """
        if not is_single_value(study.uid):
            return replace(study, state=StudyState.SHORT, reason="the source gives no usable UID for it")
        if len(self._recorded_owners(study.uid)) > 1:  # The listing's count is that of one patient's part.
            study = replace(study, expected=self._at_source(study.uid))
        if not self.destination and not self.with_deleted:
            with self.partition.reading() as db:
                deleted, is_whole = (
                    erased.deleted_instances(db, study.uid),
                    erased.was_deleted_whole(db, study.uid, study.expected),
                )
            if deleted:
                return self._settle_rest(study, deleted, is_whole)
        held = self._held(study.uid)
        known = study.held if held is None else held
        expected = study.expected or (self._at_source(study.uid) if known else None)
        if expected and known == expected:
            return self._judge(study, expected, held, _Move(sent=expected))
        moved = self._move_study(study.uid)
        expected = max(expected or 0, moved.total) or self._at_source(study.uid)
        return self._judge(study, expected, self._held(study.uid), moved)

    def _settle_rest(self, study: Study, deleted: set[str], was_deleted_whole: bool) -> Study:
        """Fetch only those of a study's instances that were not deleted here."""
        held = self._held(study.uid) or 0
        if was_deleted_whole and not held:
            return replace(study, held=0, state=StudyState.DELETED, reason="it was deleted here")
        with self._finder(self.source) as finder:
            listed = finder.instances(study.uid, self.silent_cap)
        if not listed or len(listed) < (study.expected or 0):
            return self._judge_unlisted(study, held, len(deleted))
        wanted = {uid: series for uid, series in listed.items() if uid not in deleted}
        faults = [self._move(study.uid, keys).fault for keys in _instance_keys(self._lacking(wanted))]
        study, left_out = replace(study, expected=len(listed), held=self._held(study.uid)), len(listed) - len(wanted)
        if lacking := self._lacking(wanted):
            reason = next(filter(None, faults), f"the source left out {len(lacking)}, and reported no failure")
            return replace(study, state=StudyState.SHORT, reason=reason)
        if left_out:
            return replace(study, state=StudyState.DELETED, reason=f"{left_out} of its instances were deleted here")
        return self._judge(study, len(listed), study.held, _Move(sent=len(listed)))

    def _judge_unlisted(self, study: Study, held: int, deleted: int) -> Study:
        """Judge a partly deleted study by its counts alone, when the source does not list its instances.

        It is not moved, since a move of the whole study would bring back what was deleted.
        """
        expected = study.expected or self._at_source(study.uid)
        if expected and held >= expected:
            return self._judge(study, expected, held, _Move(sent=expected))
        study, reason = replace(study, expected=expected, held=held), f"{deleted} of its instances were deleted here"
        if expected and held + deleted >= expected:
            return replace(study, state=StudyState.DELETED, reason=reason)
        reason += ", and the source does not list the others; `migrator relist --with-deleted` fetches them all"
        return replace(study, state=StudyState.SHORT, reason=reason)

    def _lacking(self, instances: dict[str, str]) -> dict[str, str]:
        with self.partition.reading() as db:
            return {uid: series for uid, series in instances.items() if not instance_table.current_file(db, uid)}

    def _judge(self, study: Study, expected: int | None, held: int | None, moved: _Move) -> Study:
        if held is None:
            is_short = moved.fault or moved.sent < (expected or 0)
        else:
            is_short = held < expected if expected else moved.fault or (not held and study.expected != 0)
        if is_short:
            state, reason = StudyState.SHORT, moved.fault or f"the source sent {moved.sent}, and reported no failure"
        elif held is None:
            state, reason = StudyState.UNVERIFIED, f"{self.title} gives no count; the source says that it sent them"
        elif held and not expected:
            state, reason = StudyState.UNVERIFIED, "the source gives no count"
        elif expected and held > expected:
            state, reason = StudyState.SURPLUS, "the destination has more than the source"
        else:
            state, reason = StudyState.WHOLE, ""
        held = moved.sent if held is None else held
        return replace(study, expected=expected or study.expected, held=held, state=state, reason=reason)

    def _move_study(self, uid: str) -> _Move:
        """Move a study, by series if that is wanted and the source lists them."""
        with self._finder(self.source) as finder:
            series = finder.series(uid, self.silent_cap) if self.by_series else []
        moves = [self._move(uid, {"QueryRetrieveLevel": "SERIES", "SeriesInstanceUID": one}) for one in series]
        moves = moves or [self._move(uid)]
        fault = next((one.fault for one in moves if one.fault), "")
        # A series that failed without telling its size leaves the total unknown.
        total = sum(one.total for one in moves) if all(one.total for one in moves) else 0
        return _Move(sum(one.sent for one in moves), total, fault)

    def _move(self, uid: str, part: Attributes | None = None) -> _Move:
        identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": uid} | (part or {})
        moved, owners = Moved(), self._recorded_owners(uid)

        def observe(so_far: Moved) -> None:
            nonlocal moved
            moved = so_far

        try:
            move(self.source, self._as_caller, identifier, self.title, self.tick, observe, patient_ids=owners)
        except BrokenError as error:  # Perhaps by this study, which must not hold up the rest.
            if isinstance(error, NotOfferedError) and not part:
                raise
            return _Move(moved.sent, moved.total, f"the move broke off: {error}")
        return _Move(moved.sent, moved.total, self._fault(moved))

    @property
    def _as_caller(self) -> Settings:
        return as_caller(self.settings)

    def _finder(self, station: Station) -> closing[Finder]:
        return closing(Finder(station, self._as_caller, self.tick, self._owners))

    def _owners(self, uid: str) -> list[str]:
        return self._recorded_owners(uid) or find.owners(self.source, self._as_caller, uid, self.tick)

    def _recorded_owners(self, uid: str) -> list[str]:
        with self.partition.reading() as db:
            return patients.of_study(db, self.job, uid)

    def _fault(self, moved: Moved) -> str:
        if moved.status == Status.UNKNOWN_DESTINATION:
            raise UnknownDestinationError(
                f"it does not know the AE title {self.title}; add that there with its address and port, then retry"
            )
        if failed := moved.counts["Failed"]:
            where = f"the logs of both it and {self.title}" if self.destination else "`station refused` and `log`"
            return f"the source failed to send {failed} ({moved.status:04X}); see {where}"
        # Orthanc has no better status for a title that it does not know.
        hint = "" if moved.sent else f"; does the source know {self.title}, and can it reach it?"
        return "" if moved.is_whole else f"the move ended with {moved.status:04X}{hint}"

    def _at_source(self, uid: str) -> int | None:
        with self._finder(self.source) as finder:
            return finder.count(uid, self.silent_cap) or None

    def _held(self, uid: str) -> int | None:
        if not self.destination:
            with self.partition.reading() as db:
                return study_table.count_instances(db, uid)
        try:
            with self._finder(self.destination) as finder:
                return finder.count(uid)
        except (BrokenError, RejectedError):  # It only stores, or does not let us query.
            return None
        except CallError as error:  # The source is not down for that.
            raise BrokenError(f"{self.title}: {error}") from None


def as_caller(settings: Settings) -> Settings:
    """Return the settings with which the migrator calls a station: under its own AE title, if it has one."""
    return replace(settings, ae_title=settings.migrator_ae_title or settings.ae_title)


def _instance_keys(instances: dict[str, str]) -> Iterator[Attributes]:
    """Yield the keys of moves that fetch these instances, which are given with their series."""
    for series in dict.fromkeys(instances.values()):
        uids = [uid for uid in instances if instances[uid] == series]
        for first in range(0, len(uids), _UIDS_IN_A_MOVE):
            some = "\\".join(uids[first : first + _UIDS_IN_A_MOVE])
            yield {"QueryRetrieveLevel": "IMAGE", "SeriesInstanceUID": series, "SOPInstanceUID": some}

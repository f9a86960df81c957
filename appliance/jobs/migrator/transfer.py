"""Migrate one study: have it moved unless the destination holds all of it, and compare the instance counts."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from appliance.archive.database.tables import instance_table, study_table
from appliance.archive.partitions.partition import Partition
from appliance.archive.tiers import erased
from appliance.encoding.dataset.attributes import Attributes
from appliance.jobs.kinds.remote import MOVE, Moved
from appliance.jobs.migrator.finder import Finder, is_usable_uid
from appliance.jobs.migrator.records import Study, StudyState
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire import conversation
from appliance.wire.conversation import BrokenError
from appliance.wire.dimse import Operation, request
from appliance.wire.framing import EndedError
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

    @property
    def title(self) -> str:
        return self.destination.ae_title if self.destination else self.settings.ae_title

    def settle(self, study: Study) -> Study:
        """Move a study if need be, and return it with its new state and counts.

        Raises CallError if a station cannot be called.
        """
        if not is_usable_uid(study.uid):
            return replace(study, state=StudyState.SHORT, reason="the source gives no usable UID for it")
        if not self.destination and not self.with_deleted:
            with self.partition.reading() as db:
                deleted, is_whole = erased.deleted_instances(db, study.uid), erased.was_deleted_whole(db, study.uid)
            if deleted:
                return self._settle_rest(study, deleted, is_whole)
        held = self._held(study.uid)
        known = study.held if held is None else held
        expected = study.expected or (self._at_source(study.uid) if known else None)
        if expected and known == expected:
            return self._judge(study, expected, held, _Move(sent=expected))
        move = self._move(study.uid)
        expected = max(expected or 0, move.total) or self._at_source(study.uid)
        return self._judge(study, expected, self._held(study.uid), move)

    def _settle_rest(self, study: Study, deleted: set[str], was_deleted_whole: bool) -> Study:
        """Fetch only those of a study's instances that were not deleted here."""
        held = self._held(study.uid) or 0
        if was_deleted_whole and not held:
            return replace(study, held=0, state=StudyState.DELETED, reason="it was deleted here")
        with closing(Finder(self.source, self.settings, self.tick)) as finder:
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

    def _judge(self, study: Study, expected: int | None, held: int | None, move: _Move) -> Study:
        if held is None:
            is_short = move.fault or move.sent < (expected or 0)
        else:
            is_short = held < expected if expected else move.fault or (not held and study.expected != 0)
        if is_short:
            state, reason = StudyState.SHORT, move.fault or f"the source sent {move.sent}, and reported no failure"
        elif held is None:
            state, reason = StudyState.UNVERIFIED, f"{self.title} gives no count; the source says that it sent them"
        elif held and not expected:
            state, reason = StudyState.UNVERIFIED, "the source gives no count"
        elif expected and held > expected:
            state, reason = StudyState.SURPLUS, "the destination has more than the source"
        else:
            state, reason = StudyState.WHOLE, ""
        held = move.sent if held is None else held
        return replace(study, expected=expected or study.expected, held=held, state=state, reason=reason)

    def _move(self, uid: str, part: Attributes | None = None) -> _Move:
        moved = Moved()
        command = request(Operation.C_MOVE, MOVE) | {"MoveDestination": self.title}
        identifier: Attributes = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": uid} | (part or {})
        with conversation.call(self.source, self.settings, MOVE, self.tick) as peer:
            try:
                for response, told in peer.stream(command, identifier):
                    moved.follow(response, told)
                    self.tick()
            except EndedError as error:  # Perhaps by this study, which must not hold up the rest.
                peer.abort(error)
                return _Move(moved.sent, moved.total, f"the move broke off: {error}")
        return _Move(moved.sent, moved.total, self._fault(moved))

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
        with closing(Finder(self.source, self.settings, self.tick)) as finder:
            return finder.count(uid, self.silent_cap) or None

    def _held(self, uid: str) -> int | None:
        if not self.destination:
            with self.partition.reading() as db:
                return study_table.count_instances(db, uid)
        try:
            with closing(Finder(self.destination, self.settings, self.tick)) as finder:
                return finder.count(uid)
        except (BrokenError, RejectedError):  # It only stores, or does not let us query.
            return None
        except CallError as error:  # The source is not down for that.
            raise BrokenError(f"{self.title}: {error}") from None


def _instance_keys(instances: dict[str, str]) -> Iterator[Attributes]:
    """Yield the keys of moves that fetch these instances, which are given with their series."""
    for series in dict.fromkeys(instances.values()):
        uids = [uid for uid in instances if instances[uid] == series]
        for first in range(0, len(uids), _UIDS_IN_A_MOVE):
            some = "\\".join(uids[first : first + _UIDS_IN_A_MOVE])
            yield {"QueryRetrieveLevel": "IMAGE", "SeriesInstanceUID": series, "SOPInstanceUID": some}

"""Choose the worklist entries that answer a modality's query, and give each its Type 1 keys (PS3.4 table K.6-1).

By K.2.2.1.1.1 an empty value matches no key, so an entry without a station, a modality or a time would reach no one.
It takes those from the query instead.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from appliance.archive.attributes.matching import Rules, alternatives, compile_keys, has_wildcard, is_universal
from appliance.archive.workflow import entry_checks
from appliance.archive.workflow.entries import START_DATE, START_TIME, STATION, STATUS, STEPS, step_of
from appliance.archive.workflow.worklist import START_OF_DAY, Entry
from appliance.encoding.dataset.attributes import Attributes, items_of, text_of
from appliance.settings.stations import ANY, same_title

_OTHER_MODALITY = "OT"
_UNKNOWN_NAME = "UNKNOWN"
_STEP_DESCRIPTION, _PROCEDURE_DESCRIPTION = "ScheduledProcedureStepDescription", "RequestedProcedureDescription"


class Query:
    """A worklist query from the modality with the AE title `caller`. Raises BadKeyError."""

    def __init__(self, asked: Attributes, rules: Rules, caller: str) -> None:
        wanted = step_of(asked)
        self._matches = compile_keys(asked, rules)
        self._wants_closed = not is_universal(text_of(wanted, STATUS))
        self._stations = _named(wanted, STATION)
        self._station = caller if compile_keys({STATION: wanted.get(STATION, "")}, rules)({STATION: caller}) else ""
        self._modality = next(iter(_named(wanted, "Modality")), _OTHER_MODALITY)
        # A modality may check the answers against its own range, so the start of that is tried first.
        earliest = re.sub(r"[^0-9].*", "", text_of(wanted, START_TIME).replace(":", ""))[:6].ljust(6, "0")
        self._times = list(dict.fromkeys((earliest, START_OF_DAY)))

    def answers(self, entries: Iterable[Entry]) -> list[Attributes]:
        """Return the entries that match, by their start, as the modality is to get them."""
        found = filter(None, (self._answer(one) for one in entries if self._wants_closed or not one.is_closed))
        return sorted(found, key=lambda one: [text_of(step_of(one), key) for key in (START_DATE, START_TIME)])

    def _answer(self, entry: Entry) -> Attributes | None:
        order, step = entry.attributes | {"PatientID": entry.patient_id}, dict(entry.step)
        step[STATION] = self._station_for(text_of(step, STATION))
        step["Modality"] = entry.modality or self._modality
        for time in [entry.time] if entry.time else self._times:
            if self._matches(offered := order | {STEPS: [step | {START_TIME: time}]}):
                with suppress(ValueError):  # The first release stored entries unchecked.
                    offered = entry_checks.mended(offered, [])
                    return _described(offered) if self._matches(offered) else None
        return None

    def _station_for(self, scheduled: str) -> str:
        if scheduled in ("", ANY):
            return self._station or next(iter(self._stations), "")
        titles = scheduled.split("\\")  # In the query's spelling, since we tell no two stations apart by case.
        return "\\".join(next((one for one in self._stations if same_title(one, title)), title) for title in titles)


def _named(wanted: Attributes, keyword: str) -> list[str]:
    return [one for one in alternatives(text_of(wanted, keyword), "CS") if not has_wildcard(one)]


def _described(entry: Attributes) -> Attributes:
    """Give the patient a name, and the procedure and the step each a description, from whatever the entry says."""
    step = step_of(entry)
    of_step = text_of(step, _STEP_DESCRIPTION) or _meaning(step, "ScheduledProtocolCodeSequence")
    of_order = text_of(entry, _PROCEDURE_DESCRIPTION) or _meaning(entry, "RequestedProcedureCodeSequence")
    either = of_step or of_order or text_of(entry, "StudyDescription") or text_of(step, "Modality")
    filled: Attributes = {"PatientName": text_of(entry, "PatientName") or _UNKNOWN_NAME}
    filled[_PROCEDURE_DESCRIPTION] = of_order or either
    return entry | filled | {STEPS: [step | {_STEP_DESCRIPTION: either}]}


def _meaning(item: Attributes, sequence: str) -> str:
    return next((text_of(code, "CodeMeaning") for code in items_of(item, sequence)), "")

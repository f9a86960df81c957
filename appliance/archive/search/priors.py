"""Choose a patient's prior studies by date and modality."""

import calendar
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from appliance.archive.attributes import normal
from appliance.encoding.dataset.attributes import Attributes, text_of

KEYS = ("StudyInstanceUID", "StudyDate", "StudyTime", "ModalitiesInStudy")


@dataclass(frozen=True)
class Choice:
    """The criteria for choosing prior studies."""

    months: int | None = None
    ends: tuple[int, int] | None = None  # So many of the newest, and of the oldest.
    for_each_modality: bool = False
    modalities: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()

    def among(self, studies: Iterable[Attributes], today: date) -> list[str]:
        """Return the UIDs of the chosen studies, newest first.

        A study without a date is the oldest. Of two with one UID, the first counts.
        """
        by_uid = {text_of(study, "StudyInstanceUID"): study for study in reversed(list(studies))}
        since = "" if self.months is None else f"{months_before(today, self.months):%Y%m%d}".zfill(8)
        fitting = {
            uid: modalities_of(study)
            for uid, study in sorted(by_uid.items(), key=lambda one: (moment_of(one[1]), one[0]), reverse=True)
            if uid not in self.excluded and moment_of(study) >= since
            if not self.modalities or self.modalities & modalities_of(study)
        }
        if not self.ends:
            return list(fitting)
        groups = [list(fitting)]
        if self.for_each_modality:
            groups = [[uid for uid in fitting if one in fitting[uid]] for one in set().union(*fitting.values())]
        chosen = {uid for group in groups for uid in (*group[: self.ends[0]], *group[::-1][: self.ends[1]])}
        return [uid for uid in fitting if uid in chosen]


def moment_of(study: Attributes) -> str:
    day = normal.moment(text_of(study, "StudyDate"), "DA")
    return day + (normal.moment(text_of(study, "StudyTime"), "TM") or "0" * 12) if day else ""


def modalities_of(study: Attributes) -> frozenset[str]:
    return frozenset((text_of(study, "ModalitiesInStudy") or text_of(study, "Modality")).split("\\"))


def months_before(today: date, months: int) -> date:
    """Return the date so many months earlier: the same day of the month, or the last if that month is shorter."""
    year, month = divmod(max(today.year * 12 + today.month - 1 - months, 12), 12)
    return date(year, month + 1, min(today.day, calendar.monthrange(year, month + 1)[1]))

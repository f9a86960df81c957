"""Check whether a partition's index is damaged, or was recently repaired."""

import time
from collections.abc import Iterator

from appliance.settings.data_directory import index_records
from appliance.settings.data_directory.index_records import IndexDamage
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes

INDEX = "index"
_REPAIR_SHOWN_S, _LOSS_SHOWN_S = 86_400, 30 * 86_400


@check(
    INDEX,
    "`serve` repairs it. Then check the disk, enter or send again what was lost, run `reindex` if instances were, "
    "and use `alarm ack index`.",
)
def index(probes: Probes) -> Iterator[Reading]:
    """Critical: an index is damaged, and refuses its work. Warning: a repair has not been acknowledged."""
    faults = []
    for name, title in probes.settings.current().titles.items():
        root = probes.directory.online / "partitions" / name
        if damage := index_records.damage(root):
            obstacle = f"; the repair fails: {damage.obstacle}" if damage.obstacle else ""
            faults.append(Reading(State.CRITICAL, f"the index is damaged: {damage.fault}{obstacle}", title))
        elif (repair := index_records.last_repair(root)) and _is_news(repair, probes):
            lost = f"it may have lost {', '.join(repair.losses)}" if repair.losses else "nothing was lost"
            part = f"{title}, {time.strftime('%F %T', time.localtime(repair.repaired))}"
            faults.append(Reading(State.WARNING, f"the index was damaged, and is repaired; {lost}", part))
    if not faults:
        probes.service()  # Without `serve`, nothing looks for damage.
    yield from faults or [Reading(State.OK, "no damage found")]


def _is_news(repair: IndexDamage, probes: Probes) -> bool:
    is_recent = abs(time.time() - repair.repaired) < (_LOSS_SHOWN_S if repair.losses else _REPAIR_SHOWN_S)
    return is_recent and probes.acknowledged_at(INDEX) < int(repair.repaired)

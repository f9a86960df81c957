"""Track the associations on which requesters may still be waiting for a storage commitment report."""

import threading

from appliance.wire.association import Association


class OpenLines:
    """The association and presentation context that each report job's request came on, by job number."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lines: dict[int, tuple[Association, int]] = {}

    def add(self, job: int, association: Association, context_id: int) -> None:
        with self._lock:
            self._lines[job] = (association, context_id)

    def jobs(self) -> set[int]:
        with self._lock:
            self._lines = {job: line for job, line in self._lines.items() if line[0].outbox.is_open}
            return set(self._lines)

    def take(self, job: int) -> tuple[Association, int] | None:
        with self._lock:
            return self._lines.pop(job, None)

"""Track the associations on which requesters may still be waiting for a storage commitment report."""

import threading

from appliance.wire.association import Association


class WaitingRequesters:
    """The association and presentation context that each report job's request came on, by job number."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[int, tuple[Association, int]] = {}

    def add(self, job: int, association: Association, context_id: int) -> None:
        with self._lock:
            self._waiting[job] = (association, context_id)

    def jobs(self) -> set[int]:
        with self._lock:
            self._waiting = {job: requester for job, requester in self._waiting.items() if requester[0].outbox.is_open}
            return set(self._waiting)

    def take(self, job: int) -> tuple[Association, int] | None:
        with self._lock:
            return self._waiting.pop(job, None)

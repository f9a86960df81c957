"""Remember the latest callers that were refused, so that the operator can add new equipment as stations."""

import json
import threading
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from appliance import durable

MAX_REFUSALS = 100


@dataclass(frozen=True)
class Refusal:
    ae_title: str
    address: str
    reason: str
    last_seen: str
    count: int
    cure: str = ""


class Refusals:
    """The most recently refused callers, one entry for each AE title and address.

    Recording touches no disk, so that a flood of callers costs nothing; `save` is called on a timer.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._unsaved = False
        try:
            earlier = [Refusal(**record) for record in json.loads(path.read_bytes())]
        except (OSError, ValueError, TypeError):
            earlier = []
        self._entries = {(entry.ae_title, entry.address): entry for entry in reversed(earlier)}

    def record(self, ae_title: str, address: str, reason: str, cure: str = "") -> None:
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        with self._lock:
            before = self._entries.pop((ae_title, address), None)
            self._entries[ae_title, address] = Refusal(
                ae_title, address, reason, now, before.count + 1 if before else 1, cure
            )
            if len(self._entries) > MAX_REFUSALS:
                del self._entries[next(iter(self._entries))]
            self._unsaved = True

    def newest_first(self) -> list[dict[str, object]]:
        with self._lock:
            return [asdict(entry) for entry in reversed(self._entries.values())]

    def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            durable.write_file(self._path, json.dumps(self.newest_first(), indent=2).encode())

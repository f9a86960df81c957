"""QEMU's control socket: the hand that pulls disks and presses buttons."""

import json
import socket
from typing import Any

from hw.machine import Disk


class Qmp:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._stream = connection.makefile("rw", encoding="utf-8")
        self._events: list[dict[str, Any]] = []
        self._read()  # The greeting.
        self.execute("qmp_capabilities")

    def close(self) -> None:
        self._stream.close()
        self._connection.close()

    def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        print(json.dumps({"execute": command, "arguments": arguments or {}}), file=self._stream, flush=True)
        while "event" in (message := self._read()):
            self._events.append(message)
        if "error" in message:
            raise RuntimeError(f"{command}: {message['error']['desc']}")
        return message["return"]

    def monitor(self, line: str) -> str:
        """A command of the human monitor, for what QMP has no command for."""
        return str(self.execute("human-monitor-command", {"command-line": line}))

    def wait_for(self, event: str, **data: object) -> dict[str, Any]:
        """Take the next such event, which may have come already, and return its data."""
        while True:
            message = self._events.pop(0) if self._events else self._read()
            if message.get("event") == event and data.items() <= message.get("data", {}).items():
                return dict(message.get("data", {}))

    def plug(self, disk: Disk) -> None:
        self.execute("blockdev-add", disk.backend())
        self.execute("device_add", disk.device())

    def pull(self, disk: Disk) -> None:
        self.execute("device_del", {"id": disk.name})
        self.wait_for("DEVICE_DELETED", device=disk.name)
        # QEMU lets go of the file a moment after it reports the device gone.
        while any(block["inserted"]["node-name"] == disk.name for block in self._media()):
            pass
        self.execute("blockdev-del", {"node-name": disk.name})

    def _media(self) -> list[dict[str, Any]]:
        return [block for block in self.execute("query-block") if "inserted" in block]

    def _read(self) -> dict[str, Any]:
        if not (line := self._stream.readline()):
            raise ConnectionError("QEMU has gone")
        return dict(json.loads(line))

"""Requests to a running process: one line of JSON each way, over a Unix socket guarded by its file permissions."""

import json
import logging
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 64 * 1024
_CLIENT_PATIENCE_S = 1

Handlers = Mapping[str, Callable[..., object]]


class NotRunningError(ApplianceError):
    pass


def ask(path: Path, request: str, *, timeout_s: float = 10, **arguments: object) -> Any:
    name = path.stem
    try:
        with socket.socket(socket.AF_UNIX) as sock, _short_name(path) as address:
            sock.settimeout(timeout_s)
            sock.connect(address)
            sock.sendall(json.dumps({"request": request, "arguments": arguments}).encode() + b"\n")
            with sock.makefile("rb") as stream:
                line = stream.readline()
    except (FileNotFoundError, ConnectionError):
        line = b""
    except TimeoutError:
        raise ApplianceError(f"`{name}` runs but does not answer in {timeout_s:g} s; restart it") from None
    if not line:
        raise NotRunningError(f"`{name}` is not running")
    reply = json.loads(line)
    if "error" in reply:
        raise ApplianceError(reply["error"])
    return reply["result"]


class ControlSocket:
    """The owner makes sure that it is the only process to use this path."""

    def __init__(self, path: Path, handlers: Handlers) -> None:
        self._path, self._handlers = path, handlers
        self.socket = socket.socket(socket.AF_UNIX)
        path.unlink(missing_ok=True)
        with _short_name(path) as address:
            self.socket.bind(address)
        path.chmod(0o660)
        self.socket.listen()

    def answer_one(self) -> None:
        """Call when the socket is readable."""
        with suppress(OSError), self.socket.accept()[0] as client, client.makefile("rb") as stream:
            client.settimeout(_CLIENT_PATIENCE_S)
            client.sendall(json.dumps(self._reply(stream.readline(MAX_REQUEST_BYTES))).encode() + b"\n")

    def close(self) -> None:
        self.socket.close()
        with suppress(OSError):
            self._path.unlink()

    def _reply(self, line: bytes) -> dict[str, object]:
        try:
            message = json.loads(line)
            return {"result": self._handlers[message["request"]](**message["arguments"])}
        except ApplianceError as error:
            return {"error": str(error)}
        except Exception as error:
            log.exception("a control request failed")
            return {"error": f"the request failed with {type(error).__name__}; see the log"}


@contextmanager
def _short_name(path: Path) -> Iterator[str]:
    """A socket's address may have only 107 bytes, which a data directory's path can exceed."""
    fd = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)

"""Send requests to a running process, and answer them there.

Each is one line of JSON each way, over a Unix socket guarded by its file permissions.
"""

import json
import logging
import os
import selectors
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError, UnconfirmedError
from appliance.workers import Worker

log = logging.getLogger(__name__)

SYSTEM_SOCKET = Path("/run/appliance-system/system.sock")
MAX_REQUEST_BYTES = 64 * 1024
MAX_BULK_REQUEST_BYTES = 32 << 20

Handlers = Mapping[str, Callable[..., object]]


class NotRunningError(ApplianceError):
    pass


def ask(
    path: Path, request: str, *, timeout_s: float = 10, waiting: Callable[[], None] = lambda: None, **arguments: object
) -> Any:
    """Send a request to the process at `path` and return its result. `waiting` is called each second until then."""
    name, deadline = path.stem, time.monotonic() + timeout_s
    try:
        with socket.socket(socket.AF_UNIX) as sock, _short_name(path) as address:
            sock.settimeout(timeout_s)
            sock.connect(address)
            sock.sendall(json.dumps({"request": request, "arguments": arguments}).encode() + b"\n")
            with selectors.PollSelector() as selector:
                selector.register(sock, selectors.EVENT_READ)
                while not selector.select(min(1, timeout_s)):
                    if time.monotonic() > deadline:
                        raise TimeoutError
                    waiting()
            with sock.makefile("rb") as stream:
                line = stream.readline()
    except (FileNotFoundError, ConnectionError):
        line = b""
    except TimeoutError:
        raise ApplianceError(f"`{name}` runs but does not answer in {timeout_s:g} s; restart it") from None
    if not line.endswith(b"\n"):
        raise NotRunningError(f"`{name}` is not running")
    reply = json.loads(line)
    if "unconfirmed" in reply:
        raise UnconfirmedError(*reply["unconfirmed"])
    if "error" in reply:
        raise ApplianceError(reply["error"])
    return reply["result"]


class ControlSocket:
    """The listening socket on which a process answers requests.

    The owner must make sure that it is the only process to use this path.
    """

    def __init__(self, path: Path, handlers: Handlers) -> None:
        self._path, self._handlers = path, handlers
        self.socket = socket.socket(socket.AF_UNIX)
        path.unlink(missing_ok=True)
        with _short_name(path) as address:
            self.socket.bind(address)
        path.chmod(0o660)
        self.socket.listen()

    def answer_one(self) -> None:
        """Answer one request on the calling thread. Call when the socket is readable.

        This is for a loop that has other work, so requests must be small and prompt.
        """
        with suppress(OSError):
            self._answer(self.socket.accept()[0], MAX_REQUEST_BYTES, timeout_s=1)

    def answer_all(self) -> None:
        """Answer requests forever, each on its own thread, so that a slow one holds up no other."""
        Worker("answering requests", self._accept_and_answer, 0, longest_backoff_s=1).run()

    def _accept_and_answer(self) -> None:
        arguments = (self.socket.accept()[0], MAX_BULK_REQUEST_BYTES, 60)
        threading.Thread(target=self._answer, args=arguments, name="request", daemon=True).start()

    def close(self) -> None:
        self.socket.close()
        with suppress(OSError):
            self._path.unlink()

    def _answer(self, client: socket.socket, max_bytes: int, timeout_s: float) -> None:
        with suppress(OSError), client, client.makefile("rb") as stream:
            client.settimeout(timeout_s)
            client.sendall(json.dumps(self._reply(stream.readline(max_bytes)), default=asdict).encode() + b"\n")

    def _reply(self, line: bytes) -> dict[str, object]:
        try:
            message = json.loads(line)
            return {"result": self._handlers[message["request"]](**message["arguments"])}
        except UnconfirmedError as error:
            return {"unconfirmed": [error.consequence, error.words, error.code, error.shown]}
        except ApplianceError as error:
            return {"error": str(error)}
        except OSError as error:
            return {"error": f"{error.filename or 'the request failed'}: {error.strerror or error}"}
        except Exception as error:
            log.exception("a control request failed")
            return {"error": f"the request failed with {type(error).__name__}; see the log"}


@contextmanager
def _short_name(path: Path) -> Iterator[str]:
    """Yield a short alias of a socket's path: an address has at most 107 bytes, which a data directory can exceed."""
    fd = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)

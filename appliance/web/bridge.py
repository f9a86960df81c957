"""Run the Flask (WSGI) application under uvicorn (ASGI), through a2wsgi, with a thread for each request.

By itself a2wsgi takes a client that has left for the end of its upload, makes the rest of a response for nobody, waits
without end for a client that stalls, and loses its thread when a response cannot be sent. `HttpExchange` sees to those.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from a2wsgi import WSGIMiddleware
from flask import Flask, request
from werkzeug.exceptions import ClientDisconnected, ServiceUnavailable

from appliance.operator.dispatch import EXPECTED
from appliance.web.connection import MAX_CONNECTIONS, Connection
from appliance.web.context import Host

log = logging.getLogger(__name__)

MAX_TRANSFERS = 64  # The other connections are kept for the pages.
_PIECE_BYTES = 256 * 1024
_QUEUED_CHUNKS = 2

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]


class HttpExchange:
    """One request and its response in transit, with timeouts and disconnect detection on receiving and sending."""

    def __init__(
        self, connection: Connection, receive: Receive, send: Send, host: Host, slots: threading.Semaphore
    ) -> None:
        self.connection = connection
        self.ending = ExitStack()  # Closed on the request's thread, after the response's last byte is made.
        self.is_whole = False
        self._began = time.monotonic()
        self._receive, self._send, self._turns = receive, send, slots
        self._settings = host.settings.settings_or_defaults()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def admit(self, *, is_transfer: bool) -> None:
        """Exempt an authenticated request from the connection's deadline, so it may run while it makes progress.

        A DICOMweb transfer first waits for one of the `MAX_TRANSFERS` slots.
        """
        if is_transfer:
            if not self._turns.acquire(timeout=self._settings.request_timeout_s / 2):
                raise ServiceUnavailable(f"{MAX_TRANSFERS} DICOMweb requests are in progress.", retry_after=5)
            self.ending.callback(self._turns.release)
        self.connection.is_admitted = True

    async def receive(self) -> Message:
        try:
            async with asyncio.timeout(self._settings.response_timeout_s):
                message = await self._receive()
        except TimeoutError:
            self.connection.drop()
            raise ClientDisconnected from None
        if message["type"] == "http.disconnect":
            raise ClientDisconnected
        return message

    async def send(self, message: Message) -> None:
        """Send an ASGI message to the client, and drop the connection if that stalls or fails. Never raises."""
        try:
            for piece in _pieces(message):
                async with asyncio.timeout(self._settings.response_timeout_s):
                    if not self.connection.is_gone:
                        await self._send(piece)
        except TimeoutError:
            self.connection.drop()
        except Exception:
            log.exception("%s: sending a response met a fault of ours", self.connection.address)
            self.connection.drop()


def exchange() -> HttpExchange:
    found: HttpExchange = request.environ["asgi.scope"]["passage"]
    return found


class Bridge:
    """The ASGI application that uvicorn calls. It hands each request to Flask through a `HttpExchange`."""

    def __init__(self, app: Flask, host: Host) -> None:
        self._app, self._host = app, host
        self._turns = threading.Semaphore(MAX_TRANSFERS)
        self._adapter: Any = WSGIMiddleware(self._respond, MAX_CONNECTIONS, _QUEUED_CHUNKS)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        connection: Connection = scope["state"]["connection"]
        scope["passage"] = one = HttpExchange(connection, receive, send, self._host, self._turns)
        try:
            await self._adapter(scope, one.receive, one.send)
        except (*EXPECTED, ClientDisconnected):
            log.warning("%s: a response was broken off", connection.address, exc_info=True)
            connection.drop()
        except Exception:
            log.exception("%s: a response met a fault of ours", connection.address)
            connection.drop()
        if connection.is_gone:
            await receive()  # Until uvicorn knows it too, or it would report a response that is unfinished.

    def _respond(self, environ: Any, start_response: Any) -> Iterator[bytes]:
        one: HttpExchange = environ["asgi.scope"]["passage"]
        environ["REMOTE_ADDR"] = one.connection.address
        if "HTTP_TRANSFER_ENCODING" in environ:
            environ["HTTP_TRANSFER_ENCODING"] = "chunked"  # h11 admits no other, but in any case of letters.
            environ["wsgi.input_terminated"] = True  # Or Werkzeug reads nothing of a body without a length.
        with self._host.at_work(), one.ending:
            chunks: Iterable[bytes] = self._app(environ, start_response)
            one.ending.callback(getattr(chunks, "close", lambda: None))
            for chunk in chunks:
                if one.connection.is_gone:
                    return
                yield chunk
            one.is_whole = True


def _pieces(message: Message) -> Iterator[Message]:
    """Split a large body into smaller messages, so that the timeout limits a stall however large a chunk is."""
    if len(body := message.get("body", b"")) <= _PIECE_BYTES:
        yield message
    else:  # Never the last message, which a2wsgi leaves empty.
        yield from (message | {"body": body[at : at + _PIECE_BYTES]} for at in range(0, len(body), _PIECE_BYTES))

"""Serve one HTTPS connection.

Until the guard admits a request on it, it has a short deadline and can be dropped to make room for another.
"""

import asyncio
import re
import socket
import ssl
from contextlib import suppress

import h11
from uvicorn import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from appliance.settings.file import SettingsFile

MAX_CONNECTIONS = 256
MAX_HEADER_BYTES = 64 * 1024  # The request line and all headers.

_BLANK_LINE = re.compile(rb"\n\r?\n")


class _Parser(h11.Connection):
    """h11, with a limit on headers however they arrive. Its own holds only for those that are still incomplete."""

    def __init__(self) -> None:
        super().__init__(h11.SERVER, MAX_HEADER_BYTES)
        self.refusal = ""

    def next_event(self) -> h11.Event | type[h11.NEED_DATA] | type[h11.PAUSED]:
        waiting = self.trailing_data[0] if self.their_state is h11.IDLE else b""
        if len(waiting) > MAX_HEADER_BYTES and not _BLANK_LINE.search(waiting, 0, MAX_HEADER_BYTES):
            self.refusal = f"The request line and headers have more than {MAX_HEADER_BYTES >> 10} KiB."
            raise h11.RemoteProtocolError(self.refusal)
        return super().next_event()


class Connection(H11Protocol):
    def __init__(
        self, sock: socket.socket, address: str, config: Config, state: ServerState, settings: SettingsFile
    ) -> None:
        super().__init__(config, state, {"connection": self})  # Which reaches the application as its scope's state.
        self.conn = self._parser = _Parser()
        self.address = address
        self.is_admitted = self.is_gone = False
        self._socket, self._settings = sock, settings
        self._lost = asyncio.Event()
        self._timer = self._start_timer()

    async def run(self, context: ssl.SSLContext) -> None:
        """Serve the connection, from the TLS handshake until it closes."""
        try:
            with suppress(OSError):  # It speaks no TLS, dislikes our certificate, or has left.
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await self.loop.connect_accepted_socket(lambda: self, self._socket, ssl=context)
                await self._lost.wait()
        finally:
            self.is_gone = True
            self._timer.cancel()

    def drop(self) -> None:
        """Abort the connection, without the TLS close_notify that would make a truncated response look whole."""
        self.is_gone = True
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # There is no transport during the handshake.
        if self.transport:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        if not self.transport.is_closing():  # The rest of a refused request still comes while TLS shuts down.
            super().data_received(data)

    def send_400_response(self, msg: str) -> None:
        super().send_400_response(self._parser.refusal or msg)

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_gone = True
        self._lost.set()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        self.is_admitted = False
        self._timer.cancel()
        self._timer = self._start_timer()
        super().on_response_complete()

    def _start_timer(self) -> asyncio.TimerHandle:
        return self.loop.call_later(self._settings.settings_or_defaults().request_timeout_s, self._expire)

    def _expire(self) -> None:
        if not self.is_admitted:
            self.drop()

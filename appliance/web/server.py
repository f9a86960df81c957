"""Run the HTTPS server: uvicorn, with an accept loop of our own.

That loop counts a connection before the TLS handshake, and never polls.
"""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections import Counter
from contextlib import closing, suppress
from functools import partial
from types import FrameType

import uvicorn
from sdnotify import SystemdNotifier

from appliance.access.certificates import Certificates
from appliance.daemon import control
from appliance.daemon.listeners.web_child import GRACE_S
from appliance.daemon.watchdog import start_watchdog
from appliance.settings.data_directory.directory import DataDirectory
from appliance.web.app import create_app
from appliance.web.bridge import Bridge
from appliance.web.connection import MAX_CONNECTIONS, Connection
from appliance.web.context import Host
from appliance.wire import listeners, tls
from appliance.wire.tls_faults import TlsError

log = logging.getLogger(__name__)

KEEP_ALIVE_S = 15


def run(directory: DataDirectory, sockets: list[socket.socket]) -> None:
    """Serve HTTPS on these sockets until SIGTERM or SIGINT."""
    bound = [ipaddress.ip_address(listeners.plain_address(sock.getsockname()[0])) for sock in sockets]
    names = [str(one) for one in bound if not one.is_unspecified]
    if not directory.own_certificate.exists():
        Certificates(directory).own(also=names + ["localhost"] * any(one.is_loopback for one in bound))
    with closing(Host(directory)) as host:
        threading.Thread(target=host.keep_house, name="housekeeping", daemon=True).start()
        _Server(host, sockets).run(sockets=[])


class _Server(uvicorn.Server):
    def __init__(self, host: Host, sockets: list[socket.socket]) -> None:
        super().__init__(
            uvicorn.Config(
                Bridge(create_app(host), host),
                interface="asgi3",
                loop="asyncio",
                http="h11",
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,  # A query string names patients.
                proxy_headers=False,
                timeout_keep_alive=KEEP_ALIVE_S,
                timeout_graceful_shutdown=GRACE_S,
            )
        )
        self._host, self._sockets = host, sockets
        self._addresses = [listeners.describe(*sock.getsockname()[:2]) for sock in sockets]
        self._open: dict[Connection, asyncio.Task[None]] = {}
        self._stopping = asyncio.Event()
        self._tls_fault = ""

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        with suppress(RuntimeError):  # The loop has ended already.
            asyncio.get_running_loop().call_soon_threadsafe(self._stopping.set)

    async def main_loop(self) -> None:
        path = self._host.directory.web_socket
        with closing(control.ControlSocket(path, {"state": self._state})) as control_socket:
            asyncio.get_running_loop().add_reader(control_socket.socket, control_socket.answer_one)
            accepting = [asyncio.create_task(self._accept(sock)) for sock in self._sockets]
            log.info("the web server answers on %s", ", ".join(f"https://{one}" for one in self._addresses))
            (notifier := SystemdNotifier()).notify("READY=1")
            start_watchdog(notifier, partial(control.ask, path, "state"))
            await self._stopping.wait()
            asyncio.get_running_loop().remove_reader(control_socket.socket)
        for task in accepting:
            task.cancel()
        await asyncio.wait(accepting)
        for connection in [one for one in self._open if not one.is_admitted]:
            connection.drop()

    def _state(self) -> dict[str, object]:
        return {"listening": self._addresses, "connections": len(self._open), "fault": self._tls_fault or None}

    async def _accept(self, listener: socket.socket) -> None:
        with listener:
            listener.setblocking(False)
            while True:
                try:
                    sock, peer = await asyncio.get_running_loop().sock_accept(listener)
                except ConnectionError:
                    continue
                except OSError as error:
                    log.error("the web server cannot take a connection: %s", error)
                    await asyncio.sleep(1)  # Out of descriptors, and the listener stays readable.
                    continue
                self._take(sock, listeners.plain_address(peer[0]))
                await asyncio.sleep(0)  # A flood of connections must leave time for the requests.

    def _take(self, sock: socket.socket, address: str) -> None:
        try:
            context = tls.as_server(self._host.directory, "none").context
        except TlsError as error:
            if error.reason != self._tls_fault:
                log.error("the web server takes no connection: %s", error.reason)
            self._tls_fault = error.reason
            sock.close()
            return
        self._tls_fault = ""
        if len(self._open) >= MAX_CONNECTIONS and not self._make_room():
            sock.close()
            return
        connection = Connection(sock, address, self.config, self.server_state, self._host.settings)
        self._open[connection] = task = asyncio.create_task(connection.run(context))
        task.add_done_callback(lambda _: self._open.pop(connection, None))

    def _make_room(self) -> bool:
        """Drop one connection that has no admitted request, and return whether there was one.

        It is the oldest from the address that has most of them, so a flood loses its own connections.
        """
        waiting = [one for one in self._open if not one.is_admitted and not one.is_gone]
        for address, _ in Counter(one.address for one in waiting).most_common(1):
            next(one for one in waiting if one.address == address).drop()
        return bool(waiting)

"""A wire to a server that can stall, or flip a bit in what comes back."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close = True, False

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.endpoint = port, f"http://127.0.0.1:{self.server_address[1]}"
        self.spoils = self.stalls_at = None  # Bytes to look for in the answers.
        self.goes_on = threading.Event()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.port)) as upstream:
            threading.Thread(target=_pump, args=[self.request, upstream, bytes], daemon=True).start()
            _pump(upstream, self.request, self._meddle)

    def _meddle(self, data):
        relay = self.server
        if relay.stalls_at and relay.stalls_at in data:
            relay.goes_on.wait()
        return data.replace(relay.spoils, relay.spoils.swapcase()) if relay.spoils else data


def _pump(source, target, change):
    with suppress(OSError):
        while data := source.recv(1 << 20):
            target.sendall(change(data))
        target.shutdown(socket.SHUT_WR)


@contextmanager
def relay_to(endpoint):
    with Relay(int(endpoint.rpartition(":")[2])) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay
        finally:
            relay.goes_on.set()
            relay.shutdown()

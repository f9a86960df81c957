"""A wire to a server that can stall, or flip a bit in what comes back."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close = True, False

    def __init__(self, port, tls):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.socket = tls.wrap_socket(self.socket, server_side=True) if tls else self.socket
        self.port, self.endpoint = port, f"http{'s' if tls else ''}://127.0.0.1:{self.server_address[1]}"
        self.spoils = self.stalls_at = None  # Bytes to look for in the answers.
        self.goes_on = threading.Event()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.port)) as upstream:
            while True:
                source = select.select([self.request, upstream], [], [])[0][0]
                if not (data := source.recv(1 << 20)):
                    return
                if source is upstream:
                    self.request.sendall(self._meddle(data))
                else:
                    upstream.sendall(data)

    def _meddle(self, data):
        relay = self.server
        if relay.stalls_at and relay.stalls_at in data:
            relay.goes_on.wait()
        return data.replace(relay.spoils, relay.spoils.swapcase()) if relay.spoils else data


@contextmanager
def relay_to(endpoint, tls=None):
    with Relay(int(endpoint.rpartition(":")[2]), tls) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay
        finally:
            relay.goes_on.set()
            relay.shutdown()

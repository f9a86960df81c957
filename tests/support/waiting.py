import socket
import time

import psutil


def wait_for(condition, timeout_s=60, interval_s=0.02, what="the condition holds"):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(interval_s)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def wait_until_listening(process, port):
    def listening():
        assert process.poll() is None, f"{process.args} has ended"
        return any(c.status == "LISTEN" and c.laddr.port == port for c in psutil.Process(process.pid).net_connections())

    wait_for(listening)

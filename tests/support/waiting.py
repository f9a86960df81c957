import socket
import time
from contextlib import ExitStack

import psutil


def wait_for(condition, timeout_s=120, interval_s=0.02, what="the condition holds"):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(interval_s)
    return result


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def free_port():
    return free_ports(1)[0]


def wait_until_listening(process, port):
    def listening():
        assert process.poll() is None, f"{process.args} has ended"
        return any(c.status == "LISTEN" and c.laddr.port == port for c in psutil.Process(process.pid).net_connections())

    wait_for(listening)

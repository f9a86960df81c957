"""Do what `python -m MODULE` does, in a fork of an interpreter that has already imported our code and its libraries.

Importing takes most of a second, which is more than most tests need for the rest. The fork is a process like any other:
it gets the caller's environment, can be killed and traced, and ends through Python's own shutdown.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_PRELOADED = ("appliance.operator.cli", "appliance.daemon.serve", "boto3", "cryptography.x509")
_MAX_MESSAGE_BYTES = 1 << 20
_starting = threading.Lock()


class Fork:
    """A process that runs a module. It has the attributes and methods of `subprocess.Popen` that the tests use."""

    def __init__(self, module, *arguments, env=None, stderr=2):
        """`env` is added to this process's environment, and `stderr` is a descriptor."""
        self.args, self.returncode = [module, *map(str, arguments)], None
        request = json.dumps([self.args, os.environ | (env or {}), str(Path.cwd())]).encode()
        self._reports, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs, _starting:
            socket.send_fds(_server(), [request], [theirs.fileno(), 1, stderr])
        self.pid = self._next_report()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._reports], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._reports:
                self.returncode = self._next_report()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _next_report(self):
        report = self._reports.recv(32)
        assert report, "the fork server has gone"
        return int(report)


@cache
def _server():
    """Start this process's fork server, and return the socket on which it takes requests."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # As `serve` sets it. A process with threads cannot fork.
    with theirs:
        command = [sys.executable, "-m", __name__]
        process = subprocess.Popen(command, stdin=theirs, env=environment, cwd=Path(__file__).parents[2])
    atexit.register(process.wait)
    atexit.register(ours.close)
    return ours


def _fork_for_each_request():
    """Return a request and its descriptors, in a new child each time. The server itself ends when its socket closes."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, descriptors, _, _ = socket.recv_fds(requests, _MAX_MESSAGE_BYTES, 3)
            if not request:
                os._exit(0)
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return json.loads(request), descriptors
            for descriptor in descriptors:
                os.close(descriptor)


def _fork_and_report(reports):
    """Return in a child. Its parent stays to report the child's ID and then its exit code."""
    if pid := os.fork():
        with suppress(ConnectionError):
            os.write(reports, b"%d" % pid)
            os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.close(reports)


def _run(arguments, environment, directory, stdout, stderr):
    for number, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    tempfile.tempdir = None
    if arguments[0] != "appliance":  # It patches some of our modules, and counts on others being imported after that.
        for name in [name for name in sys.modules if name.partition(".")[0] == "appliance"]:
            del sys.modules[name]
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)


def main():
    for name in _PRELOADED:
        importlib.import_module(name)
    sys.modules["appliance.operator.cli"].commands()
    gc.freeze()  # Or each fork's first collection would copy all these pages.
    request, (reports, *streams) = _fork_for_each_request()
    _fork_and_report(reports)
    _run(*request, *streams)


if __name__ == "__main__":
    main()

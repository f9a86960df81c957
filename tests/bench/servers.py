"""What the benchmark sends to, and how it sends."""

import os
import re
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.support import dcmtk
from tests.support.archive import Archive
from tests.support.orthanc import orthanc
from tests.support.waiting import free_port

SINK = "SINK"  # The destination of moves.


@contextmanager
def scratch(root):
    """A folder that is yet to be made."""
    directory = Path(tempfile.mkdtemp(dir=root)) / "server"
    yield directory
    # Emptied, not removed: ext4 is slow to find a free inode among recently freed ones, which would hit the next run.
    for path in files_in(directory):
        os.truncate(path, 0)


def files_in(directory):
    return [path for path in directory.rglob("*") if path.is_file()]


def size_of(paths):
    return sum(path.stat().st_size for path in paths)


@contextmanager
def start_ours(directory, sink_port=None):
    directory.mkdir(exist_ok=True)
    archive = Archive(directory)
    archive.run("station", "add", "*", "127.0.0.1")
    if sink_port:
        archive.run("station", "add", SINK, "127.0.0.1", sink_port)
    try:
        yield archive.start(forked=False).process, archive.port
    finally:
        archive.kill()


@contextmanager
def start_orthanc(directory, sink_port=1):
    port = free_port()
    with orthanc(directory, port, DicomAet="ARM", DicomModalities={"sink": [SINK, "127.0.0.1", sink_port]}) as process:
        yield process, port


@contextmanager
def start_sink(*options):
    """It reads all, and keeps nothing."""
    with dcmtk.storescp(port := free_port(), "--ignore", *options) as process:
        yield process, port


def peak_mb(process):
    family = [process.pid, *(child.pid for child in psutil.Process(process.pid).children(recursive=True))]
    return sum(int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) for pid in family) / 1000


def timed(work, *arguments):
    os.sync()
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def warm(paths):
    """Into the page cache, which a virtual machine may give back to its host, so that no sender waits for the disk."""
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while file.read(1 << 20):
                pass


def chill(paths):
    """Out of the page cache."""
    os.sync()
    for path in paths:
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def send(port, paths, senders=1):
    command = [dcmtk.tool("storescu"), "-R", "-aec", "ARM", "127.0.0.1", str(port)]
    shares = [paths[len(paths) * at // senders : len(paths) * (at + 1) // senders] for at in range(senders)]
    clients = [subprocess.Popen([*command, *share], env=dcmtk.ENVIRONMENT) for share in shares]
    assert [client.wait() for client in clients] == [0] * senders


def measure_store(start, root, paths, senders=1):
    """Seconds to store the files in an empty archive, and the peak memory."""
    with scratch(root) as directory:
        with start(directory) as (process, port):
            warm(paths)
            result = timed(send, port, paths, senders), peak_mb(process)
        assert size_of(files_in(directory)) > 0.99 * size_of(paths), "it did not keep what was sent"
    return result

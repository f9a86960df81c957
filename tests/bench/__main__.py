"""`make bench`: this archive and Debian's Orthanc in turn, with DCMTK's clients, on loopback, both syncing."""

import argparse
import itertools
import os
import re
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import psutil
import pydicom
from pydicom.uid import RLELossless

from tests.bench import studies
from tests.support import dcmtk
from tests.support.archive import Archive
from tests.support.orthanc import orthanc
from tests.support.peer import ECHO, GET, Peer
from tests.support.waiting import free_port

IDLE_S = 20


@contextmanager
def start_ours(directory):
    directory.mkdir()
    archive = Archive(directory)
    archive.run("station", "add", "*", "127.0.0.1")
    try:
        yield archive.start().process, archive.port
    finally:
        archive.kill()


@contextmanager
def start_orthanc(directory):
    port = free_port()
    with orthanc(directory, port, DicomAet="ARM") as process:
        yield process, port


@contextmanager
def start_routing(directory):
    """Everything is routed, with no delay, to a station that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as dead, start_ours(directory) as started:
        archive = Archive(directory)
        archive.run("station", "add", "DEAD", "127.0.0.1", dead.getsockname()[1])
        archive.run("route", "add", "DEAD")
        archive.set(route_delay_s=0)
        yield started
        assert sum(job["total"] for job in archive.run("job", "list")) == archive.run("status")["instances"]


@contextmanager
def start_with_volume(directory, quiet_s=60):
    with start_ours(directory) as started:
        archive = Archive(directory)
        archive.run("volume", "add", "NEAR", directory / "near")
        archive.set(copy_quiet_s=quiet_s, high_water_percent=100)
        yield started


SERVERS = {"ours": start_ours, "Orthanc": start_orthanc}


def peak_mb(process):
    family = [process.pid, *(child.pid for child in psutil.Process(process.pid).children(recursive=True))]
    return sum(int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) for pid in family) / 1000


def measure_store(start, root, paths, senders):
    """Seconds to store the files in an empty archive, and the peak memory."""
    directory = Path(tempfile.mkdtemp(dir=root)) / "server"
    with start(directory) as (process, port):
        os.sync()
        command = [dcmtk.tool("storescu"), "-R", "-aec", "ARM", "127.0.0.1", str(port)]
        share = len(paths) // senders
        started = time.perf_counter()
        clients = [
            subprocess.Popen([*command, *paths[at * share : (at + 1) * share]], env=dcmtk.ENVIRONMENT)
            for at in range(senders)
        ]
        assert [client.wait() for client in clients] == [0] * senders
        elapsed_s, memory_mb = time.perf_counter() - started, peak_mb(process)
    files = [path for path in directory.rglob("*") if path.is_file()]
    stored = sum(path.stat().st_size for path in files)
    assert stored > 0.99 * sum(path.stat().st_size for path in paths), f"{start.__name__} did not keep what was sent"
    # Emptied, not removed: ext4 is slow to find a free inode among recently freed ones, which would hit the next run.
    for path in files:
        os.truncate(path, 0)
    return elapsed_s, memory_mb


def report_cost(root, slices, title, start):
    """A round for each order. The plain archive a second time shows the noise."""
    starts, seconds = {"plain": start_ours, title: start, "plain again, as a control": start_ours}, defaultdict(list)
    for order in itertools.permutations(starts):
        for name in order:
            seconds[name].append(measure_store(starts[name], root, slices, 1)[0])
    for name in list(starts)[1:]:
        ratios = [plain / other for plain, other in zip(seconds["plain"], seconds[name], strict=True)]
        spread = f"{min(ratios):.2f}-{max(ratios):.2f}"
        print(f"Our CT ingest {name}: {statistics.median(ratios):.2f} of the plain rate ({spread})", flush=True)


def report_tiers(root, slices, rounds):
    """Each against storing the same slices, in the same round."""
    seconds = defaultdict(list)
    uids = {pydicom.dcmread(path, stop_before_pixels=True).StudyInstanceUID for path in slices}

    def migrate(archive, tier):
        for uid in uids:
            archive.run("study", "migrate", uid, "--to", tier)

    for _ in range(rounds):
        directory = Path(tempfile.mkdtemp(dir=root)) / "server"
        with start_with_volume(directory, quiet_s=86400) as (_, port):
            archive = Archive(directory)
            for name, work in {
                "store": partial(dcmtk.run, "storescu", "-R", "-aec", "ARM", "127.0.0.1", port, *slices),
                "copy, read back, render icons and free": partial(migrate, archive, "nearline"),
                "recall": partial(migrate, archive, "online"),
            }.items():
                os.sync()
                started = time.perf_counter()
                work()
                seconds[name].append(time.perf_counter() - started)
            assert len(archive.files()) == archive.run("volume", "list")[0]["files"] == len(slices)
        for path in directory.rglob("*"):
            if path.is_file():
                os.truncate(path, 0)
    for name in list(seconds)[1:]:
        ratios = [store / other for store, other in zip(seconds["store"], seconds[name], strict=True)]
        rate, spread = len(slices) / statistics.median(seconds[name]), f"{min(ratios):.2f}-{max(ratios):.2f}"
        print(
            f"To {name}: {rate:.0f} /s, {statistics.median(ratios):.2f} of the rate of storing ({spread})", flush=True
        )


def measure_decompression(directory):
    """Peak memory, with the decoding process, while a compressed object goes out as 1 GB of native pixels."""
    instance, sizes = studies.compressed_run(frames=4000), []
    sop_class = instance.SOPClassUID
    with start_ours(directory) as (process, port):
        with Peer(port).associate([(sop_class, [RLELossless])]) as peer:
            assert peer.store(instance).Status == 0
        with Peer(port).associate([GET, sop_class], roles={sop_class: (0, 1)}, max_pdu=0) as peer:
            peer.sink = lambda fragment: sizes.append(len(fragment))
            peer.get("STUDY", StudyInstanceUID=instance.StudyInstanceUID)
        assert sum(sizes) > 4000 * 512 * 512
        return peak_mb(process)


def measure_idle(directory):
    """Per cent of one core, with 32 associations open."""
    with start_ours(directory) as (process, port), ExitStack() as stack:
        assert all(stack.enter_context(Peer(port).associate([ECHO])).echo() == 0 for _ in range(32))
        return psutil.Process(process.pid).cpu_percent(IDLE_S)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--dir", type=Path, default=Path("build"), help="a directory on the disk to measure")
    parser.add_argument("--routing", action="store_true", help="measure only what a route to a dead station costs")
    parser.add_argument("--volumes", action="store_true", help="measure only what a volume costs ingest")
    parser.add_argument("--tiers", action="store_true", help="measure only the rates of freeing and recalling")
    options = parser.parse_args()
    options.dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.dir.absolute()) as name:
        root = Path(name)
        slices = studies.ct_slices(root / "ct", 1000)
        if options.routing:
            report_cost(root, slices, "routing to a dead station", start_routing)
            return
        if options.volumes:
            report_cost(root, slices, "with a volume", start_with_volume)
            report_cost(root, slices, "while it is being copied", partial(start_with_volume, quiet_s=0))
            return
        if options.tiers:
            report_tiers(root, slices, options.rounds)
            return
        runs = studies.angiography(root / "xa", runs=24, frames=240)
        megabytes = sum(path.stat().st_size for path in runs) / 1e6
        print(f"Median of {options.rounds} rounds, order alternated, on {os.cpu_count()} cores\n")
        print(f"{'':32}{'ours':>12}{'Orthanc':>12}{'ratio':>7}{'range':>11}   peak MB, ours and Orthanc's")
        for title, paths, senders, amount, unit in (
            ("1,000 CT slices, one sender", slices, 1, len(slices), "/s"),
            ("1,000 CT slices, four senders", slices, 4, len(slices), "/s"),
            ("1.5 GB angiography study", runs, 1, megabytes, "MB/s"),
        ):
            rates, memory = defaultdict(list), defaultdict(float)
            for number in range(options.rounds):
                for server in sorted(SERVERS, reverse=bool(number % 2)):
                    elapsed_s, memory_mb = measure_store(SERVERS[server], root, paths, senders)
                    rates[server].append(amount / elapsed_s)
                    memory[server] = max(memory[server], memory_mb)
            ours, theirs = (statistics.median(rates[server]) for server in SERVERS)
            ratios = [one / other for one, other in zip(rates["ours"], rates["Orthanc"], strict=True)]
            print(
                f"{title:32}{ours:7.0f} {unit:4}{theirs:7.0f} {unit:4}{ours / theirs:6.1f}x"
                f"{min(ratios):7.1f}-{max(ratios):.1f}   {memory['ours']:.0f}, {memory['Orthanc']:.0f}",
                flush=True,
            )
        shutil.rmtree(root / "xa")
        huge = studies.angiography(root / "huge", runs=1, frames=11_500)
        print(f"\nOur peak memory with one object of 3 GB: {measure_store(start_ours, root, huge, 1)[1]:.0f} MB")
        print(f"Our peak memory decompressing one to 1 GB: {measure_decompression(root / 'rle'):.0f} MB")
        print(f"Our CPU with 32 idle associations: {measure_idle(root / 'idle'):.1f}% of one core")


if __name__ == "__main__":
    main()

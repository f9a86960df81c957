"""The archive under test, what is done to it, and which failures that excuses."""

import math
import os
import re
import signal
import subprocess
import sys
import threading
import time

import psutil

from tests.support.archive import Archive
from tests.support.volumes import FolderVolume
from tests.support.waiting import free_port

NOTICE_S = 5  # For `serve` to see that the volume is back.
_BAD_NEWS = re.compile(r"^.*(?:fault of ours|Traceback|damaged|is repaired).*", re.MULTILINE)


class Rig:
    def __init__(self, folder, ledger, plant):
        self.archive, self.volume = Archive(folder), FolderVolume(folder / "near")
        self.scratch, self.is_up = folder / "tmp", threading.Event()
        self._folder, self._ledger, self._plant, self._port = folder, ledger, plant, free_port()
        self._up_since = self._volume_since = math.inf

    def set_up(self, stations):
        self.scratch.mkdir()
        self.archive.run("station", "add", "*", "127.0.0.1", "--rights", "default,migrate")
        for title, port in stations.items():
            self.archive.run("station", "add", title, "127.0.0.1", port)
        # Only requests free a study, however full this machine's disk is.
        self.archive.set(high_water_percent=100, copy_quiet_s=2, retry_interval_s=1, commitment_wait_s=0)
        self.volume.add_to(self.archive)
        self._volume_since = -math.inf

    def start(self):
        module = "tests.endurance.plants" if self._plant else "appliance"
        env = {"TMPDIR": str(self.scratch), "PLANT": self._plant or ""}
        self.archive.start("--bind", "127.0.0.1", "--port", str(self._port), env=env, module=module, forked=False)
        self._up_since = time.monotonic()
        self.is_up.set()

    def kill(self):
        self.is_up.clear()
        self._up_since = math.inf
        children = self.processes()[1:]
        self.archive.kill()
        code = self.archive.process.returncode
        self._ledger.expect(code == -signal.SIGKILL, f"serve ended by itself, with {code}")
        deadline = time.monotonic() + 30
        while (left := list(filter(_runs, children))) and time.monotonic() < deadline:
            time.sleep(0.05)
        self._ledger.expect(not left, f"{len(left)} processes of serve outlived it")
        self._ledger.findings += [f"serve logged: {line}" for line in _BAD_NEWS.findall(self.archive.log)]
        with (self._folder / "all.log").open("a") as kept:
            kept.write(f"{self.archive.log}-- killed\n")

    def restart(self):
        self.kill()
        self._ledger.count("kills")
        self.start()

    @property
    def has_volume(self):
        return self._volume_since < math.inf

    def toggle_volume(self):
        if self.has_volume:
            self._volume_since = math.inf
            self.volume.take_away()
            self._ledger.count("volume outages")
        else:
            self.volume.bring_back()
            self._volume_since = time.monotonic() + NOTICE_S

    def was_killed_since(self, moment):
        return self._up_since > moment

    def lacked_volume_since(self, moment):
        return self._volume_since > moment

    def command(self, *arguments):
        """In a process of its own, as an operator's is."""
        command = [sys.executable, "-m", "appliance", "--data", self.archive.data, *arguments]
        return subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)

    def processes(self):
        """`serve`, then its children."""
        try:
            return [serve := psutil.Process(self.archive.process.pid), *serve.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []

    def cpu_s(self):
        """Of this process and all that it started."""
        try:
            return sum(os.times()[:4]) + sum(psutil.Process(self.archive.process.pid).cpu_times()[:4])
        except psutil.NoSuchProcess:
            return sum(os.times()[:4])


def _runs(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

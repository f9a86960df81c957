"""The course of a run: rounds with kills, rounds without, and the audit of all that was promised."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

from tests.endurance import gauges
from tests.endurance.client import Client
from tests.endurance.ledger import Ledger
from tests.endurance.rig import Rig
from tests.endurance.stations import Stations
from tests.support.waiting import wait_for

CLIENTS = 4
ROUNDS_WITH_KILLS, CALM_ROUNDS = 16, 24
MAX_STORED_BYTES = 1e9  # Each byte may be on both tiers.
MAX_BYTES_PER_S = MAX_STORED_BYTES / 1800

_AUDITORS = 2
# Ranges of seconds.
_LIFE_S, _VOLUME_THERE_S, _VOLUME_AWAY_S = (0.2, 12), (6, 30), (1, 6)
# A run in which one of these never happened has not shown what it claims to.
_MUST_HAPPEN = (
    "stores acknowledged",
    "instances compared",
    "instances committed",
    "instances not committed",
    "reports by call-back",
    "studies found NEARLINE",
    "requests: move",
    "requests cut by a kill",
    "connections dropped",
    "volume outages",
)


class Trial:
    def __init__(self, folder, seconds, seed, plant):
        self.ledger, self.readings = Ledger(), []
        self.allowed_rise = gauges.allowed_rise(seconds)
        self.rig = Rig(folder, self.ledger, plant)
        self._stations = Stations(self.rig, self.ledger, seed)
        self._clients = [Client(number, seed, self.rig, self.ledger, self._stations) for number in range(CLIENTS)]
        self._chance, self._seconds = random.Random(seed), seconds
        self._began = self._kill_at = self._toggle_at = time.monotonic()
        self._ends_at = 0

    def run(self, progress):
        self.rig.set_up(self._stations.ports)
        with self._stations.listening(), ThreadPoolExecutor(CLIENTS) as pool:
            try:
                self.rig.start()
                self._clients[0].attempt(self._clients[0].store, self.ledger.new_study(self._chance))
                self._kill_at, self._toggle_at = self._after(_LIFE_S), self._after(_VOLUME_THERE_S)
                for number in range(1, (rounds := ROUNDS_WITH_KILLS + CALM_ROUNDS) + 1):
                    self._ends_at = self._began + self._seconds * number / rounds
                    self._round(pool, with_kills=number <= ROUNDS_WITH_KILLS)
                    if number > ROUNDS_WITH_KILLS:
                        self.readings.append(gauges.read(self.rig))
                    progress(self)
                self._audit(pool)
                self.rig.kill()
            finally:
                self._ends_at = 0
                self.rig.archive.kill()
        for name, (before, after) in gauges.floors(self.readings).items():
            self.ledger.expect(after - before <= self.allowed_rise[name], f"{name} rose from {before} to {after}")
        for name in _MUST_HAPPEN:
            self.ledger.expect(self.ledger.counters[name], f"there were no {name}; run it for longer")

    @property
    def elapsed_s(self):
        return time.monotonic() - self._began

    def _after(self, range_s):
        return time.monotonic() + self._chance.uniform(*range_s)

    def _round(self, pool, *, with_kills):
        working = [pool.submit(self._work, client) for client in self._clients]
        while time.monotonic() < self._ends_at:
            if (with_kills and time.monotonic() >= self._kill_at) or self.rig.archive.process.poll() is not None:
                self.rig.restart()
                self._kill_at = self._after(_LIFE_S)
            if time.monotonic() >= self._toggle_at:
                self.rig.toggle_volume()
                self._toggle_at = self._after(_VOLUME_THERE_S if self.rig.has_volume else _VOLUME_AWAY_S)
            time.sleep(0.02)
        for one in working:
            one.result()

    def _work(self, client):
        bytes_per_s = min(MAX_BYTES_PER_S, MAX_STORED_BYTES / self._seconds)
        while time.monotonic() < self._ends_at:
            if self.rig.cpu_s() > self.elapsed_s:  # One core's worth.
                time.sleep(0.1)
            else:
                client.act(has_room=self.ledger.disk_bytes < bytes_per_s * self.elapsed_s)

    def _audit(self, pool):
        """After one more kill, and with nothing to excuse a failure."""
        rig, ledger = self.rig, self.ledger
        if not rig.has_volume:
            rig.toggle_volume()
        rig.restart()
        wait_for(lambda: not rig.lacked_volume_since(time.monotonic()))
        try:
            wait_for(lambda: not rig.archive.run("job", "list", "--state", "pending"), 300, 1)
        except AssertionError:
            ledger.findings.append("the job queue does not drain")
        ledger.expect(not (owed := self._stations.owed_reports()), f"{owed} commitment reports never came")
        shares = [ledger.studies[number::_AUDITORS] for number in range(_AUDITORS)]
        list(pool.map(Client.audit, self._clients, shares))
        code, out, err = rig.archive.try_run("verify")
        ledger.expect(code == 0, f"verify fails: {out}{err}")
        ledger.expect(not (left := rig.archive.drafts()), f"{len(left)} files are left in incoming/")

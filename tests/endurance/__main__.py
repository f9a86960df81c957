"""`make endurance`: mixed work against a real `serve`, with kills, dropped connections and a volume that goes away."""

import argparse
import os
import random
import shutil
import sys
import tempfile
from pathlib import Path

from tests.endurance import gauges
from tests.endurance.ledger import State
from tests.endurance.plants import PLANTS
from tests.endurance.trial import Trial

_SHOWN_FINDINGS = 20


def show_progress(trial):
    ledger = trial.ledger
    reading = " ".join(f"{name}={value}" for one in trial.readings[-1:] for name, value in one.items())
    state = f"{len(ledger.instances):6} instances {ledger.counters['kills']:3} kills {len(ledger.findings)} findings"
    print(f"{trial.elapsed_s:5.0f} s {state}  {reading}", flush=True)


def show_result(trial, folder):
    ledger = trial.ledger
    sizes = (Path(at, name).lstat().st_blocks for at, _, names in os.walk(folder) for name in names)
    figures = dict(sorted(ledger.counters.items())) | {
        "instances held": sum(one.state is State.PROMISED for one in ledger.instances.values()),
        "disk, MB": 512 * sum(sizes) // 10**6,
        "load, cores": round(trial.rig.cpu_s() / trial.elapsed_s, 2),
    }
    print()
    for name, value in figures.items():
        print(f"{name:40} {value:>10,}")
    for name, (before, after) in gauges.floors(trial.readings).items():
        print(f"{name:40} {before:>10} -> {after} (may rise by {trial.allowed_rise[name]})")


def main():
    parser = argparse.ArgumentParser(prog="make endurance ARGS=", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="before the final audit (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="(default: a new one)")
    parser.add_argument("--plant", choices=PLANTS, help="give serve a defect, to see the checks fail")
    options = parser.parse_args()
    if options.minutes < 1:
        parser.error("--minutes must be 1 or more")
    folder = Path(tempfile.mkdtemp(prefix="endurance-"))
    print(f"Seed {options.seed}, in {folder}", flush=True)
    trial = Trial(folder, 60 * options.minutes, options.seed, options.plant)
    try:
        trial.run(show_progress)
        show_result(trial, folder)
    finally:
        findings = list(dict.fromkeys(trial.ledger.findings))
        (folder / "findings.txt").write_text("".join(f"{one}\n" for one in findings))
        print("", *findings[:_SHOWN_FINDINGS], sep="\n")
    if findings:
        return f"FAILED with {len(findings)} findings; they, the log and the archive are kept in {folder}"
    shutil.rmtree(folder)
    print("Passed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

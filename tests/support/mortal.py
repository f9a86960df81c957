"""Run `appliance` so that a job can be killed after any of its lasting steps: a sync, rename, unlink or commit.

strace counts calls for each thread apart, and this work crosses threads. While the file that $KILL_AFTER names exists,
it holds the number of steps left, and the steps so far are added to a file beside it.
"""

import os
import signal
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from appliance.archive.database import index
from appliance.operator.cli import main

FUSE = Path(os.environ["KILL_AFTER"])
THREADS = tuple(os.environ.get("KILL_THREADS", "job- volume").split())


def step(name):
    if FUSE.exists() and threading.current_thread().name.startswith(THREADS):
        with FUSE.with_suffix(".steps").open("a") as steps:
            print(name, file=steps)
        FUSE.write_text(str(left := int(FUSE.read_text()) - 1))
        if not left:
            os.kill(os.getpid(), signal.SIGKILL)


def counted(name):
    real = getattr(os, name)

    def call(*arguments, **options):
        real(*arguments, **options)
        step(name)

    setattr(os, name, call)


@contextmanager
def transaction(db, real=index.transaction):
    with real(db):
        yield
    step("commit")


if __name__ == "__main__":
    for one in ("fsync", "rename", "unlink"):
        counted(one)
    index.transaction = transaction
    sys.exit(main())

"""Ways to damage an index."""

import os
import random
import sqlite3
from contextlib import closing

PAGE = 4096


def overwrite(path, offset, length):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(random.Random(offset).randbytes(length))


def cut_to_half(path):
    os.truncate(path, path.stat().st_size // 2)


def cut_to_nothing(path):
    os.truncate(path, 0)


def overwrite_middle(path):
    overwrite(path, path.stat().st_size // 2 - 20_000, 40_000)


def overwrite_root_of(path, name):
    """Of a table or of one of SQLite's indexes, once the log has been written back."""
    with closing(sqlite3.connect(path, timeout=30)) as db:
        assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (name,)).fetchone()
    overwrite(path, (page - 1) * PAGE, PAGE)


def overwrite_page_with(path, content):
    """The page that has these bytes. Returns what it held."""
    whole = path.read_bytes()
    start = whole.rindex(content) // PAGE * PAGE
    overwrite(path, start, PAGE)
    return whole[start : start + PAGE]

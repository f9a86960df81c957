"""DCMTK's tools. pynetdicom installs programs of the same names, so a plain search of PATH can find the wrong ones."""

import os
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tests.support.waiting import wait_until_listening

ENVIRONMENT = {**os.environ, "TCP_NODELAY": "1"}


@cache
def tool(name):
    folders = [Path(folder) for folder in os.get_exec_path() if (Path(folder) / "dcmdump").exists()]
    assert folders, "DCMTK is not installed"
    return str(folders[0] / name)


def run(name, *arguments, check=True, env=None):
    result = subprocess.run(
        [tool(name), *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=ENVIRONMENT | (env or {}),
        text=True,
        errors="replace",
    )
    assert result.returncode == 0 or not check, result.stdout
    return result


def keys(**values):
    return [word for keyword, value in values.items() for word in ("-k", f"{keyword}={value}")]


@contextmanager
def server(name, port, *arguments):
    with subprocess.Popen([tool(name), *map(str, arguments), str(port)], env=ENVIRONMENT) as process:
        try:
            wait_until_listening(process, port)
            yield process
        finally:
            process.kill()


def storescp(port, *arguments):
    return server("storescp", port, *arguments)

"""The released version, taken from git history and installed beside today's."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pydicom
import pytest

from tests.support.archive import Archive

COMMIT = "4895a24"
_ROOT = Path(__file__).parents[2]
# One interpreter runs all the commands, since starting one takes longer than most of them.
_COMMAND_LOOP = """
import contextlib, io, json, sys
from appliance.operator import cli
assert cli.__file__.startswith(sys.prefix), cli.__file__
for line in sys.__stdin__:
    words, typed = json.loads(line)
    sys.stdin = io.StringIO(typed)
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = cli.main(words)
    print(json.dumps([code, out.getvalue(), err.getvalue()]), flush=True)
"""


class Installation:
    """A virtual environment with the released package. It borrows today's third-party libraries."""

    def __init__(self, folder):
        taken = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT, "appliance"], capture_output=True)
        if taken.returncode:
            cure = "these tests need a full clone; try `git fetch --unshallow`"
            pytest.fail(f"git cannot give the released commit {COMMIT}: {taken.stderr.decode().strip()}; {cure}")
        venv.create(folder, symlinks=True)
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
        subprocess.run(["tar", "-xC", packages], input=taken.stdout, check=True)
        (packages / "libraries.pth").write_text(str(Path(pydicom.__file__).parents[1]))
        self.python = [str(folder / "bin/python"), "-I"]
        self._commands = subprocess.Popen(
            [*self.python, "-c", _COMMAND_LOOP], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=folder
        )

    def run(self, words, typed=""):
        print(json.dumps([words, typed]), file=self._commands.stdin, flush=True)
        answer = self._commands.stdout.readline()
        assert answer, f"the release has crashed in {words}"
        return tuple(json.loads(answer))

    def close(self):
        self._commands.communicate(timeout=60)


class ReleasedArchive(Archive):
    """An archive whose commands and `serve` are the release's."""

    def __init__(self, directory, installation):
        super().__init__(directory)
        self._installation = installation

    def try_run(self, *arguments):
        typed = sys.stdin.getvalue() if hasattr(sys.stdin, "getvalue") else ""
        return self._installation.run(["--data", str(self.data), *map(str, arguments)], typed)

    def start(self):
        in_place_of_ours = ["sh", "-c", 'python=$1 flag=$2; shift 3; exec "$python" "$flag" "$@"', "sh"]
        return super().start(prefix=[*in_place_of_ours, *self._installation.python])

"""The product as an operator has it: a data directory, commands, and a `serve` process."""

import io
import json
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing, redirect_stderr, redirect_stdout
from typing import ClassVar

from appliance.daemon.logs import UNEXPECTED
from appliance.operator.cli import main
from appliance.operator.context import CommandContext, Dialog
from appliance.settings.data_directory.directory import DataDirectory
from tests.support.fork_server import Fork
from tests.support.objects import data_set_bytes
from tests.support.peer import FIND, GET, Peer
from tests.support.waiting import wait_for

# The product's own mark on an unexpected exception, and what Python prints in a process that does not log.
_FAULT = re.compile(rf"^.*(?:{UNEXPECTED}|Traceback \(most recent call last\)|Fatal Python error).*", re.MULTILINE)


class Archive:
    started: ClassVar[list["Archive"]] = []  # The fixtures check these for faults.

    def __init__(self, directory):
        self.data = directory / "data"
        self.partition = self.data / "online/partitions/default"
        self.log_path = directory / "serve.log"
        self.process = None
        self.ports = []
        self.title = "arm"
        self._earlier_logs = ""
        self._expected_faults = []

    def try_run(self, *arguments):
        """The exit code, standard output and standard error of a command."""
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            code = main(["--data", str(self.data), *map(str, arguments)])
        return code, out.getvalue(), err.getvalue()

    def run(self, *arguments):
        code, out, err = self.try_run("--json", *arguments)
        assert code == 0, err + out
        return json.loads(out)

    def refuse(self, *arguments):
        """The one line with which a command fails."""
        code, _, err = self.try_run(*arguments)
        assert code != 0
        (line,) = [line for line in err.splitlines() if not re.fullmatch(r"\d+ of \d+ \(\d+%\)", line)]
        return line

    def health(self):
        return json.loads(self.try_run("--json", "health")[1])["checks"]

    def set(self, **settings):
        for key, value in settings.items():
            self.run("set", key, value)

    def start(self, *arguments, env=None, prefix=(), module="appliance", forked=True):
        """Start `serve`: from the fork server, unless it runs under a `prefix` or is not to be `forked`."""
        arguments = arguments or ("--bind", "127.0.0.1", "--port", "0")
        command = [module, "--data", str(self.data), "serve", *arguments]
        if self.process:
            self._earlier_logs += self.log
        else:
            Archive.started.append(self)
        self.log_path.write_text("")
        with self.log_path.open("a") as log:
            if forked and not prefix:
                self.process = Fork(*command, env=env, stderr=log.fileno())
            else:
                command = [*prefix, sys.executable, "-m", *command]
                self.process = subprocess.Popen(command, stderr=log, env=os.environ | (env or {}))
        addresses = self.wait_for_log(r"is listening as \S+ on (.*)\n")[1]
        self.ports = [int(address.rpartition(":")[2]) for address in addresses.split(", ")]
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(70) == 0, self.log

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def port(self):
        return self.ports[0]

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for_log(self, pattern):
        def found():
            match = re.search(pattern, self.log)
            assert match or self.process.poll() is None, self.log
            return match

        return wait_for(found)

    def expect_fault(self, pattern):
        """Excuse the unexpected exceptions whose log lines match, for a test that causes them."""
        self._expected_faults.append(pattern)

    def faults(self):
        """The log lines of unexpected exceptions, in every run of `serve` and its children so far."""
        lines = _FAULT.findall(self._earlier_logs + self.log) if self.process else []
        return [line for line in lines if not any(re.search(one, line) for one in self._expected_faults)]

    def query_index(self, sql):
        """Above all to move times back, since days cannot be waited for."""
        with closing(sqlite3.connect(self.partition / "index.sqlite", timeout=30)) as db, db:
            return db.execute(sql).fetchall()

    def context(self):
        """For calling the product's code in this process."""
        return CommandContext(DataDirectory(self.data), None, Dialog())

    def files(self):
        return sorted((self.partition / "objects").rglob("*.dcm"))

    def file_of(self, instance):
        return next(path for path in self.files() if instance.SOPInstanceUID.encode() in path.read_bytes()[:1024])

    def contents(self):
        return [data_set_bytes(path) for path in self.files()]

    def drafts(self):
        return list((self.partition / "incoming").iterdir())

    def peer(self, *contexts, **options):
        return Peer(self.port).associate(contexts, **{"called": self.title} | options)

    def join(self, other, *options):
        """Each becomes a station of the other. The options are those that `other` has for this one."""
        other.run("station", "add", self.title, "127.0.0.1", self.port, *options)
        self.run("station", "add", other.title, "127.0.0.1", other.port)

    def store(self, *instances):
        with self.peer(*dict.fromkeys(instance.SOPClassUID for instance in instances)) as peer:
            assert [peer.store(instance).Status for instance in instances] == [0] * len(instances), self.log
        return instances

    def find(self, level, model=None, **keys):
        """The answers to a query that succeeds."""
        with self.peer(model or FIND) as peer:
            *pending, final = peer.find(level, **keys)
        assert final.Status == 0, final
        return [response.identifier for response in pending]

    def get(self, sop_class, syntaxes, level, **keys):
        """The final response to a C-GET, and the bytes of the data sets that came."""
        with self.peer(GET, (sop_class, syntaxes), roles={sop_class: (0, 1)}) as peer:
            return peer.get(level, **keys)[-1], peer.received

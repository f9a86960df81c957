import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from appliance.operator import dispatch
from appliance.operator.table import commands

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("command", commands(), ids=lambda command: command.name)
def test_help_has_examples_that_parse(idle, command):
    code, shown, _ = idle.try_run(*command.name.split(), "--help")
    assert code == 0
    assert command.summary in shown
    assert command.examples or not command.arguments
    for example in command.examples:
        assert example in shown
        found, rest = dispatch.find(shlex.split(example))
        assert found is command
        dispatch.parser_of(command).parse_args(rest)


def test_the_reference_is_what_the_code_generates():
    generated = subprocess.check_output([sys.executable, ROOT / "scripts/reference.py"], text=True)
    assert (ROOT / "docs/reference.md").read_text() == generated, "run `make docs`"

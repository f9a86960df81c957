"""Print what programs can rely on: commands, settings, web routes and public Python names, one owner to a line.

    python scripts/released_interface.py [COMMIT]

It describes that commit, or else the working tree. tests/formats/released_interface.txt is its output for the release.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def arguments_of(parser: argparse.ArgumentParser) -> list[str]:
    """Each as its flag or `<name>`, then `:` and how many values it takes, `!` if required, and `=` its choices."""
    return [
        ("|".join(one.option_strings) or f"<{one.dest}>")
        + f":{1 if one.nargs is None else one.nargs}"
        + "!" * (one.required and one.nargs != "*")
        + (f"={','.join(map(str, one.choices))}" if one.choices else "")
        for one in parser._actions
    ]


def parameters_of(function: Callable[..., object]) -> str:
    """As in a signature, with `=` after those that are optional."""
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else None)
        for one in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("=None", "=").replace(" ", "")


def commands() -> Iterator[str]:
    from appliance.operator import dispatch, table

    for one in table.commands():
        yield f"command\t{one.name}\t{' '.join(arguments_of(dispatch.parser_of(one)))}"


def settings() -> Iterator[str]:
    from appliance.settings.values import Settings

    for name, default in dataclasses.asdict(Settings()).items():
        yield f"setting\t{name}\t{json.dumps(default)}"


def routes() -> Iterator[str]:
    from appliance.settings.data_directory.directory import DataDirectory
    from appliance.web.app import create_app
    from appliance.web.context import Host
    from appliance.web.pages.forms.actions import ACTIONS

    with tempfile.TemporaryDirectory() as folder:
        rules = create_app(Host(DataDirectory.open(Path(folder)))).url_map.iter_rules()
        yield from sorted(
            f"route\t{one.rule}\t{' '.join(sorted(set(one.methods or ()) - {'HEAD', 'OPTIONS'}))}" for one in rules
        )
    yield from (f"form\t{name}\t" for name in sorted(ACTIONS))


def python_names() -> Iterator[str]:
    import appliance

    package = Path(appliance.__file__).parent
    for path in sorted(package.rglob("*.py")):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        if path.stem == "__main__":
            yield f"program\t{name}\t"
            continue
        module, body = importlib.import_module(name), ast.parse(path.read_bytes()).body
        yield f"python\t{name}\t{' '.join(_members(module, body))}"
        for node in body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                kind = getattr(module, node.name)
                members = [*_members(kind, node.body), *(f"self.{one}" for one in instance_attributes(node))]
                yield f"python\t{name}:{node.name}\t{' '.join(members)}"


def instance_attributes(node: ast.AST) -> list[str]:
    """The public attributes that a class's methods set."""
    found = (one for one in ast.walk(node) if isinstance(one, ast.Attribute) and isinstance(one.ctx, ast.Store))
    return sorted({one.attr for one in found if ast.unparse(one.value) == "self" and not one.attr.startswith("_")})


def _members(owner: Any, body: list[ast.stmt]) -> Iterator[str]:
    """What a module or a class defines itself; imported names are not its interface."""
    for node in body:
        if isinstance(node, (*_FUNCTIONS, ast.ClassDef)):
            if not node.name.startswith("_"):
                member = getattr(owner, node.name)
                yield node.name + (_signature(member) if callable(member) else "")
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                names = (
                    one.id for one in ast.walk(target) if isinstance(one, ast.Name) and isinstance(one.ctx, ast.Store)
                )
                yield from (name for name in names if not name.startswith("_") and name != "log")


def _signature(member: Any) -> str:
    """Nothing for a class whose constructor is not ours, since that differs between versions of Python."""
    if inspect.isclass(member):
        owner = next(one for one in member.__mro__ if "__init__" in vars(one) or "__new__" in vars(one))
        if (
            issubclass(member, Enum)
            or getattr(member, "_is_protocol", False)
            or not owner.__module__.startswith("appliance")
        ):
            return ""
    return parameters_of(member)


def main() -> None:
    if len(sys.argv) == 1:
        print(*commands(), *settings(), *routes(), *python_names(), sep="\n")
        return
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", sys.argv[1], "appliance"], check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-xC", tree], input=archive.stdout, check=True)
        subprocess.run([sys.executable, __file__], env=os.environ | {"PYTHONPATH": tree}, check=True)


if __name__ == "__main__":
    main()

"""Today's code offers every released command, flag, setting, route and Python name, in a compatible form.

released_interface.txt is frozen. If a test here fails, change the code and not the list.
"""

import ast
import importlib.util
import inspect
import pkgutil
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import appliance
from appliance.released_names import MODULES, NAMES
from scripts import released_interface as today

RELEASED = [line.split("\t") for line in Path(__file__).with_name("released_interface.txt").read_text().splitlines()]
_ARGUMENT = re.compile(r"(?P<name>[^:]+):(?P<count>[^!=]+)(?P<required>!?)(?:=(?P<choices>.*))?")
_WIDER = {"1": "1?+*", "?": "?*", "+": "+*"}


def released(kind):
    found = [(name, rest) for its_kind, name, rest in RELEASED if its_kind == kind]
    assert found
    return found


def offered(lines, kind):
    return [(name, rest) for its_kind, name, rest in (line.split("\t") for line in lines) if its_kind == kind]


def argument_faults(before, after):
    def by_name(text):
        """A positional argument is known by its place."""
        parsed = [_ARGUMENT.fullmatch(one) for one in text.split()]
        flags = {flag: one for one in parsed for flag in one["name"].split("|") if flag.startswith("-")}
        return flags | dict(enumerate(one for one in parsed if one["name"].startswith("<")))

    old, new = by_name(before), by_name(after)
    for key, one in old.items():
        if not (now := new.get(key)):
            yield f"{one['name']} is gone"
        elif now["count"] not in _WIDER.get(one["count"], one["count"]):
            yield f"{one['name']} takes another number of values"
        elif now["choices"] and not set((one["choices"] or "").split(",")) <= set(now["choices"].split(",")):
            yield f"{one['name']} has fewer choices"
    for key, now in new.items():
        if now["required"] and not (key in old and old[key]["required"]):
            yield f"{now['name']} is required"


def parameter_faults(before, after):
    def parse(text):
        """Each parameter's place if it has one, whether it can be given by name, and whether it is optional."""
        words, found = [word for word in text.strip("()").split(",") if word], {}
        star = next((at for at, word in enumerate(words) if word.startswith("*")), len(words))
        slash = words.index("/") if "/" in words else -1
        for at, word in enumerate(words):
            if word.startswith("*") and word != "*":
                found["*" * word.count("*")] = (None, False, True)
            elif word not in ("*", "/"):
                found[word.rstrip("=")] = (len(found) if at < star else None, at > slash, word.endswith("="))
        return found

    old, new = parse(before), parse(after)
    for name, (place, is_named, _) in old.items():
        if name not in new or place not in (None, new[name][0]) or (is_named and not new[name][1]):
            yield f"{name} is gone or has moved"
    for name, (*_, is_optional) in new.items():
        if not is_optional and (name not in old or old[name][2]):
            yield f"{name} is required"


def has_member(owner, name):
    if hasattr(owner, name):
        return True
    ours = [one for one in getattr(owner, "__mro__", ()) if one.__module__.startswith("appliance")]
    return any(
        name in inspect.get_annotations(one)
        or name in today.instance_attributes(ast.parse(textwrap.dedent(inspect.getsource(one))))
        for one in ours
    )


def python_faults(path, members):
    try:
        owner = pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        yield f"{path} is gone"
        return
    for member in members.split():
        name, bracket, parameters = member.removeprefix("self.").partition("(")
        if not has_member(owner, name):
            yield f"{path}.{name} is gone"
        elif bracket:
            faults = parameter_faults(parameters, today.parameters_of(getattr(owner, name)))
            yield from (f"{path}.{name}: {fault}" for fault in faults)


def test_commands_and_their_flags():
    now = dict(offered(today.commands(), "command"))
    assert [name for name, _ in released("command") if name not in now] == []
    assert [(name, fault) for name, rest in released("command") for fault in argument_faults(rest, now[name])] == []


def test_settings_and_their_defaults():
    assert set(released("setting")) - set(offered(today.settings(), "setting")) == set()


def test_routes_and_forms():
    def requests(routes):
        return {(re.sub(r"\w+>", ">", rule), method) for rule, methods in routes for method in methods.split()}

    lines = list(today.routes())
    assert requests(released("route")) - requests(offered(lines, "route")) == set()
    assert set(released("form")) - set(offered(lines, "form")) == set()


def test_python_names_and_parameters():
    assert [fault for path, members in released("python") for fault in python_faults(path, members)] == []
    assert [name for name, _ in released("program") if not importlib.util.find_spec(name)] == []


@pytest.mark.parametrize(
    ("after", "is_compatible"),
    [
        ("(a,b=,*,c=)", True),
        ("(a=,b=,c=,d=,**more)", True),
        ("(a,*,c=)", False),
        ("(a,b,*,c=)", False),
        ("(a,d=,b=,*,c=)", False),
        ("(a,/,b=,*,c=)", False),
        ("(a,b=,*,c=,d)", False),
    ],
)
def test_a_change_of_parameters_is_judged(after, is_compatible):
    assert (not list(parameter_faults("(a,b=,*,c=)", after))) == is_compatible


@pytest.mark.parametrize(
    ("after", "is_compatible"),
    [
        ("<study>:? --to:1=a,b,c --new:0", True),
        ("<uid>:1!", False),
        ("<uid>:1! --to:0", False),
        ("<uid>:1! --to:1=a", False),
        ("<uid>:1! --to:1!=a,b", False),
        ("<uid>:1! <more>:1! --to:1=a,b", False),
    ],
)
def test_a_change_of_arguments_is_judged(after, is_compatible):
    assert (not list(argument_faults("<uid>:1! --to:1=a,b", after))) == is_compatible


def test_an_old_path_gives_the_same_module_as_the_new_one():
    for old, new in MODULES.items():
        module = importlib.import_module(f"appliance.{old}")
        assert module is importlib.import_module(f"appliance.{new}")
        assert module.__name__ == module.__spec__.name == f"appliance.{new}"


def test_every_way_to_import_an_old_path_works_in_a_new_process():
    program = """
        import appliance.archive.index
        import appliance.system.trail.events as events
        from appliance.archive.corrections import making
        from appliance.system.audit import Actor
        print(appliance.archive.index.__name__, events.__name__, making.__name__, Actor.__name__)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(program)], capture_output=True, text=True, check=True)
    assert done.stdout.split() == [
        "appliance.archive.database.index",
        "appliance.audit.events",
        "appliance.archive.corrections.editor",
        "Actor",
    ]


def test_no_old_path_hides_a_module_or_is_used_by_our_own_code():
    package = Path(appliance.__file__).parent
    files = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    assert MODULES.keys() & {name.removesuffix(".__init__") for name in files} == set()
    imported = {
        name
        for path in files.values()
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom)
        for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    }
    assert imported & {f"appliance.{old}" for old in MODULES} == set()


def test_no_old_name_hides_a_new_one_or_is_used_by_our_own_code():
    package = Path(appliance.__file__).parent
    trees = {path: ast.parse(path.read_bytes()) for path in package.rglob("*.py")}
    imported = {
        (node.module.removeprefix("appliance."), alias.name)
        for tree in trees.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for owner, names in NAMES.items():
        module, _, kind = owner.partition(":")
        body = trees[Path(importlib.import_module(f"appliance.{module}").__file__)].body
        body = next(one.body for one in body if getattr(one, "name", "") == kind) if kind else body
        assert names.keys() & {getattr(one, "name", "") for one in body} == set()
        assert {(owner, name) for name in names} & imported == set()


def test_a_program_written_against_the_release_runs_with_its_names_and_keywords(tmp_path):
    program = """
        import dataclasses, sys
        from pathlib import Path
        from appliance.archive.tiers import copying, freeing
        from appliance.archive.tiers import adoption, records, scrub
        from appliance.archive import compression
        from appliance.jobs import compressor
        from appliance.services.witness import Witness
        from appliance.archive.tiers.library import Library
        from appliance.jobs.trip import Setback
        from appliance.operator.dispatch import execute
        from appliance.operator.site import Dialog, Site
        from appliance.operator.table import Access
        from appliance.settings.directory import DataDirectory
        from appliance.settings.stations import Station
        from appliance.settings.values import Settings
        from appliance.system.audit import Actor
        from appliance.system.health.check import Check
        from appliance.wire.outbound import CallError, echo

        site = Site(DataDirectory.open(Path(sys.argv[1])), Actor("someone", "here"), Dialog())
        execute(site=site, words=["settings"])
        with site.library() as library:
            assert isinstance(library, Library) and library.tally is library.tally
            assert freeing.fill_percent(library) == freeing.fill_percent(library=library) > 0
            # These now take the online volume, the partition or the settings.
            assert list(scrub.all_held(library, "")) == list(scrub.all_held(place="", library=library)) == []
            assert records.likeliest(library, ["a"]) == records.likeliest(library=library, found=["a"]) == "a"
            assert adoption.still_lost(library, []) == adoption.still_lost(library=library, problems=[]) == []
            assert compression.forget_the_gone(library) is compression.forget_the_gone(library=library) is None
            assert compressor.quiet_s(library) == compressor.quiet_s(library=library) == 60
            assert site.mark_of(library) == site.mark_of(library=library) == {}
            for witness in (Witness(library, None, None), Witness(library=library, caller=None, alerts=None)):
                assert witness._online is library.online
            assert copying.wanted_copies(library=library) == 0
            assert library.partition.files.card(1).suffix == ".card"
        assert DataDirectory.in_use is site.directory
        try:
            echo(Station("PEER", "127.0.0.1", 1, tls=True), Settings())
        except CallError:
            assert site.directory.own_certificate.exists()
        assert [one.name for one in site.libraries()] == ["default"]
        assert Access.LOOK is Access["LOOK"] and Setback.LASTING is not Setback.PASSING
        check = Check("name", "summary", "advice", patience_s=1, read=print)
        print(check.patience_s, dataclasses.replace(check, patience_s=2).patience_s)
    """
    command = [sys.executable, "-c", textwrap.dedent(program), tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1 2\n", "")

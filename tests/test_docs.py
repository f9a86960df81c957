"""The manual names only commands, options, settings, files and pages that exist."""

import re
from dataclasses import fields
from functools import cache
from pathlib import Path

import pytest

from appliance.operator import dispatch, table
from appliance.settings.values import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
_SHARED_OPTIONS = {"--json", "--partition", "--data", "--help"}

pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def quoted(page):
    """What stands in backquotes, and the lines of the indented examples."""
    text = re.sub(r"(?s)```.*?```", "", page.read_text())
    examples = [line.partition("  #")[0].strip() for line in re.findall(r"(?m)^    +(\S.*)", text)]
    return [" ".join(one.split()) for one in (*re.findall(r"`([^`]+)`", text), *examples)]


@cache
def source():
    files = (path for folder in ("appliance", "hw", "image", "rootfs") for path in (ROOT / folder).rglob("*"))
    return " ".join(path.read_text(errors="ignore") for path in files if path.is_file() and path.suffix != ".pyc")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w\- ]", "", one).lower().replace(" ", "-") for one in headings}


def test_links_lead_somewhere(page):
    broken = []
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            broken.append(target)
    assert broken == []


def test_commands_and_their_options_exist(page):
    commands = {one.name: one for one in table.commands()}
    groups = {name.split()[0] for name in commands if " " in name} - commands.keys()
    wrong = []
    for text in quoted(page):
        words = re.sub(r"^(\S*appliance( --data \S+)?|\w+>) ", "", text).split()
        if name := next((name for n in (3, 2, 1) if (name := " ".join(words[:n])) in commands), None):
            known = _SHARED_OPTIONS | set(dispatch.parser_of(commands[name])._option_string_actions)
            if set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) - known:
                wrong.append(text)
            if name == "set" and len(words) > 2 and words[1].islower() and not hasattr(Settings, words[1]):
                wrong.append(text)
        elif len(words) > 1 and words[0] in groups and words[1].isalpha() and words[1].islower():
            wrong += [text] * (not any(name.startswith(" ".join(words[:2]) + " ") for name in commands))
    assert wrong == []


def test_names_and_source_files_exist(page):
    settings, wrong = {one.name for one in fields(Settings)}, []
    for text in quoted(page):
        # Metrics begin with `appliance_`, and their names are put together in the code.
        if re.fullmatch(r"(?!appliance_)[a-z]+(_[a-z0-9]+)+", text) and text not in settings and text not in source():
            wrong.append(text)
        if re.fullmatch(r"[\w/]+\.py", text) and not any(
            next((ROOT / folder).rglob(text.removeprefix(f"{folder}/")), None)
            for folder in ("appliance", "hw", "image", "scripts", "tests")
        ):
            wrong.append(text)
    assert wrong == []

"""Each table has one module that owns its schema and its statements. docs/storage.md lists them."""

import ast
import re
from contextlib import closing
from pathlib import Path

import pytest

import appliance
from appliance.archive.database import index, index_rows

PACKAGE = Path(appliance.__file__).parent
SECTION = (PACKAGE.parent / "docs/storage.md").read_text().partition("## The tables")[2].partition("\n## ")[0]
SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE FROM|CREATE TABLE|PRAGMA|WHERE|JOIN) [A-Z ]*[^A-Z ]|\.executes")
WRITE = re.compile(r"\b(?:INTO|UPDATE(?: OR \w+)?|DELETE FROM) (?:main\.)?+\"?([a-z_]+|\{\})")
# The repair of a damaged index lies below the job queue, and cannot call it.
FOREIGN_WRITES = {("archive/indexing/salvage.py", table) for table in ("jobs", "job_items", "sqlite_sequence")}


def listed():
    """The docs' two tables: the owner of each SQL table, and the modules that compose SQL."""
    owners, composers = {}, set()
    for row in re.findall(r"^\| `.*", SECTION, re.MULTILINE):
        first, second = (re.findall(r"`(.+?)`", cell) for cell in row.split("|")[1:3])
        paths = [name.replace("tables/", "archive/database/tables/") for name in first + second if ".py" in name]
        if first[0].endswith(".py"):
            composers.update(paths)
        else:
            owners |= dict.fromkeys(first, *paths)
    return owners, composers


def sql_in(source):
    """The strings of a module that look like SQL, with `{}` for what is put in, and its calls on a connection."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.JoinedStr):
            found.append("".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            found.append(node.value)
        elif isinstance(node, ast.Attribute) and node.attr.startswith("execute"):
            found += [".executes"] if ast.unparse(node.value) != "dispatch" else []
    return [text for text in found if SQL.search(text)]


@pytest.fixture(scope="module")
def statements():
    return {str(path.relative_to(PACKAGE)): sql_in(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def test_each_table_is_created_by_its_owner(tmp_path, statements):
    with closing(index.create(tmp_path / "index.sqlite")) as db:
        tables = set(index_rows.table_names(db)) - {"sqlite_sequence"}
    schemas = {str(path.relative_to(PACKAGE).with_suffix(".py")): path.read_text() for path in PACKAGE.rglob("*.sql")}
    texts = {module: " ".join(own) + schemas.get(module, "") for module, own in statements.items()}
    created = {
        (table, module)
        for module, text in texts.items()
        for table in re.findall(r"CREATE TABLE (?:IF NOT EXISTS )?(\w+)", text)
    }
    owners, _ = listed()
    assert created == owners.items()
    assert tables == owners.keys()


def test_only_the_listed_modules_contain_sql(statements):
    owners, composers = listed()
    assert {module for module, own in statements.items() if own} == {*owners.values(), *composers}


def test_a_table_is_written_only_by_its_owner(statements):
    owners, composers = listed()
    writes = {(module, table) for module, own in statements.items() for text in own for table in WRITE.findall(text)}
    generic = {(module, "{}") for module in (*composers, owners["held_rows"], owners["restored_rows"])}
    assert {(module, table) for module, table in writes - generic if owners.get(table) != module} == FOREIGN_WRITES

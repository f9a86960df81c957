"""Print docs/reference.md from the command table, the settings and the health checks: `make docs`."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict

from appliance.operator import manual
from appliance.operator.present import render
from appliance.operator.table import Access, commands
from appliance.settings.values import MEANINGS, Settings
from appliance.system.health.check import checks

_WHO = {
    Access.READ: "operator",
    Access.ACT: "operator, audited",
    Access.CHANGE: "service, audited",
    Access.PROCESS: "-",
}


def table(heads: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    yield f"| {' | '.join(heads)} |"
    yield "|---" * len(heads) + "|"
    yield from (f"| {' | '.join(row)} |" for row in rows)


def lines() -> Iterator[str]:
    yield "# Reference\n\n`make docs` generates this page from the code. `help COMMAND` adds arguments and examples."
    yield "\n## Commands\n\nThe role is the least that a console account needs.\n"
    yield from table(
        ("Command", "What it does", "Role"),
        ((f"`{manual.usage(one)}`", one.summary, _WHO[one.access]) for one in commands()),
    )
    yield "\n## Settings\n"
    defaults = {name: render("none" if value == "" else value).strip() for name, value in asdict(Settings()).items()}
    yield from table(
        ("Setting", "Default", "Meaning"), ((f"`{name}`", defaults[name], MEANINGS[name]) for name in MEANINGS)
    )
    yield "\n## Checks and alarms\n\nOn the appliance, a fault becomes an alarm once it has lasted for the delay.\n"
    yield from table(
        ("Id", "Fault", "Delay", "What to do"),
        ((f"`{one.id}`", one.summary, f"{one.raise_after_s} s", one.advice) for one in checks()),
    )


if __name__ == "__main__":
    print(*lines(), sep="\n")

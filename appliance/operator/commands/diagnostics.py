"""Ping, the log, and the support bundle."""

import io
import json
import platform
import re
import sys
import tarfile
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator import dispatch, files
from appliance.operator.context import CommandContext
from appliance.operator.present import Text, render, short_time
from appliance.operator.table import Access, FindingsError, argument, checked, command, limit_option
from appliance.programs import run
from appliance.settings import parsing
from appliance.system import journal, updates
from appliance.system.health.alarms import MAX_HISTORY

with deferred_imports():
    from importlib import metadata

# None of these shows a patient's data or a secret. The audit log, which holds whatever people typed, stays out.
_BUNDLED = [
    "volume list",
    "damage",
    "status",
    "health",
    f"alarm history --lines {MAX_HISTORY}",
    "settings",
    "station list",
    "station refused",
]
_BUNDLED += ["job list --limit 1000"]
_BUNDLED_ON_THE_APPLIANCE = [
    "machine",
    "disk list",
    "mirror show",
    "update status",
    "network show",
    "atm show",
    "time show",
]


@command(
    "ping",
    argument("host", "a name or an address", metavar="HOST", type=checked(parsing.host)),
    argument(
        "--count", "how many times (default: 3)", metavar="N", default=3, type=checked(parsing.whole_number(1, 1000))
    ),
    argument(
        "--size",
        "send this many bytes unfragmented, to test the MTU",
        metavar="BYTES",
        type=checked(parsing.whole_number(16, 65000)),
    ),
    access=Access.READ,
    examples=["10.1.2.1", "ct1 --size 1472"],
)
def ping(context: CommandContext, host: str, count: int, size: int | None) -> dict[str, object]:
    """See whether a host answers."""
    options = ["-n", "-c", "1", "-W", "2", *(["-M", "do", "-s", str(size)] if size else [])]
    address, times_ms = None, []
    for done in range(count):
        context.dialog.progress(done, count)
        output = run("ping", *options, "--", host, ok=(0, 1))
        address = match[1] if (match := re.search(r"\(([0-9a-f.:]+)\)", output)) else host
        times_ms += [float(one) for one in re.findall(r"time=([0-9.]+)", output)[:1]]
    result = {"address": address, "sent": count, "answered": len(times_ms), "slowest_ms": max(times_ms, default=None)}
    if not times_ms:
        raise FindingsError(f"{host} does not answer; check the cable, `network show`, and its firewall", result)
    return result


def _brief_log(entries: list[dict[str, Any]]) -> object:
    lines = Text()
    for one in entries:
        level = "" if one["level"] == "info" else f" {one['level']}"
        lines.append(f"{short_time(one['when'])[5:]} {one['source']}{level}: {one['message']}")
    return lines or "Nothing is logged that matches."


@command(
    "log",
    limit_option(20, "--lines", journal.MAX_LINES),
    argument("--source", ", ".join(journal.SOURCES), metavar="NAME", choices=list(journal.SOURCES)),
    argument(
        "--level",
        f"this or worse: {', '.join(journal.LEVELS)}",
        metavar="LEVEL",
        choices=list(journal.LEVELS),
        default="info",
    ),
    argument(
        "--since",
        "how far back, such as 10m, 2h or 7d",
        metavar="TIME",
        dest="since_s",
        type=checked(parsing.duration_s),
    ),
    argument("--grep", "only lines with this text", metavar="TEXT", dest="text", default=""),
    access=Access.READ,
    examples=["--level warning --since 2h", "--source serve --grep CT1"],
    brief=_brief_log,
)
def show_log(context: CommandContext, **wanted: Any) -> Any:
    """Show the log."""
    if updates.is_appliance():
        return context.ask_system("log", wanted=wanted)
    return [asdict(entry) for entry in journal.from_file(context.directory.log, journal.Filter(**wanted))]


@command(
    "support-bundle",
    argument("name", "the file to write", metavar="FILE.tar.gz"),
    files.USB,
    access=Access.ACT,
    examples=["support.tar.gz --usb"],
)
def support_bundle(context: CommandContext, name: str, usb: bool) -> str:
    """Save logs, settings, health history and versions, with no patient data and no secret."""
    # An operator may run this, and must not be able to write over a backup with it.
    if context.confined and not name.endswith((".tar.gz", ".tgz")):
        raise ApplianceError(f"{name} should end in .tar.gz")
    parts: dict[str, Callable[[], str]] = {
        "versions.json": lambda: json.dumps(_versions(), indent=2),
        "log.txt": lambda: render(Text(" ".join(one.values()) for one in show_log(context, lines=journal.MAX_LINES))),
    }
    for line in _BUNDLED + (_BUNDLED_ON_THE_APPLIANCE if updates.is_appliance() else []):
        parts[f"{line.partition(' --')[0].replace(' ', '-')}.json"] = partial(_result_of, context, line)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as bundle:
        for done, (member, collect) in enumerate(parts.items()):
            context.dialog.progress(done, len(parts))
            try:
                content = collect()
            except (ApplianceError, OSError) as error:  # That is when a bundle is wanted.
                content = json.dumps({"error": dispatch.explain(error)})
            _add(bundle, f"support/{member}", content.encode(errors="backslashreplace"))
    return f"Saved as {files.write(context, name, packed.getvalue(), usb=usb)}."


def _result_of(context: CommandContext, line: str) -> str:
    return json.dumps(dispatch.execute(context, line.split()), indent=2)


def _versions() -> dict[str, object]:
    packages = {one.name: one.version for one in metadata.distributions()}
    return {"python": sys.version, "system": platform.platform(), "packages": dict(sorted(packages.items()))}


def _add(bundle: tarfile.TarFile, name: str, content: bytes) -> None:
    member = tarfile.TarInfo(name)
    member.size, member.mtime = len(content), int(time.time())
    bundle.addfile(member, io.BytesIO(content))

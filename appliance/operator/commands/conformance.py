"""The conformance statement of this unit."""

from dataclasses import asdict
from typing import Any

from appliance.conformance import document
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator import files
from appliance.operator.context import CommandContext
from appliance.operator.present import Parts, Text
from appliance.operator.table import Access, argument, command

with deferred_imports():
    from appliance.conformance import statement


def _brief(sections: list[dict[str, Any]]) -> Parts:
    parts = Parts()
    for section in sections:
        title = section["title"]
        parts.append(Text([title, "==-."[section["depth"] - 1] * len(title)]))
        parts += (
            Text(part.splitlines()) if isinstance(part, str) and "\n" in part else part for part in section["parts"]
        )
    return parts


@command("conformance", access=Access.READ, brief=_brief)
def conformance(context: CommandContext) -> list[dict[str, Any]]:
    """Show the DICOM conformance statement, with this partition's settings."""
    return [asdict(document.without_links(section)) for section in _statement(context)]


@command(
    "conformance save",
    argument("name", "the file to write", metavar="FILE.md"),
    files.USB,
    access=Access.ACT,
    examples=["conformance.md --usb"],
)
def conformance_save(context: CommandContext, name: str, usb: bool) -> str:
    """Save that statement as Markdown."""
    # An operator may run this, and must not be able to write over a backup with it.
    if context.confined and not name.endswith(".md"):
        raise ApplianceError(f"{name} should end in .md")
    return f"Saved as {files.write(context, name, document.markdown(_statement(context)).encode(), usb=usb)}."


def _statement(context: CommandContext) -> list[document.Section]:
    return statement.statement(
        context.settings.load().settings, context.ask_serve("state", otherwise={}).get("listening", [])
    )

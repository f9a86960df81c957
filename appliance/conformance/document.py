"""Parse a small subset of Markdown into headings, prose and tables, and prepare it as Markdown or for a terminal."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

Table = list[dict[str, str]]

_WIDTH = 120


class Verbatim(str):
    """A cell that someone at the site has typed, and that must not be read as markup."""


@dataclass(frozen=True)
class Section:
    depth: int
    title: str
    parts: list[str | Table] = field(default_factory=list)  # A text is a paragraph, or a list with a line an item.


def read(source: str, values: Mapping[str, object], tables: Mapping[str, Callable[[], Table]]) -> list[Section]:
    """Parse a Markdown template into sections, filling in its values and tables.

    `{name}` is one of the values, as for `str.format`. A paragraph `[[name]]` is one of the tables.
    """
    sections: list[Section] = []
    for block in source.format_map(values).strip().split("\n\n"):
        if heading := re.fullmatch(r"(#+) (.*)", block):
            sections.append(Section(len(heading[1]), heading[2]))
        elif name := re.fullmatch(r"\[\[(\w+)\]\]", block):
            sections[-1].parts.append(tables[name[1]]())
        elif block.startswith("|"):
            heads, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in block.splitlines())
            sections[-1].parts.append([dict(zip(heads, row, strict=True)) for row in rows])
        else:
            sections[-1].parts.append(re.sub(r"\n(?!- ) *", " ", block))
    return sections


def markdown(sections: list[Section]) -> str:
    blocks = []
    for section in sections:
        blocks.append(f"{'#' * section.depth} {section.title}")
        blocks += ("\n".join(_wrapped(part) if isinstance(part, str) else _rows(part)) for part in section.parts)
    return "\n\n".join(blocks) + "\n"


def without_links(section: Section) -> Section:
    """Replace the section's links with their text, for a terminal. A link to another page keeps that page's name."""

    def plain(text: str) -> str:
        if isinstance(text, Verbatim):
            return text
        return re.sub(r"\[([^]]+)\]\(([^)#]*)[^)]*\)", lambda m: f"{m[1]} (docs/{m[2]})" if m[2] else m[1], text)

    parts: list[str | Table] = [
        plain(part) if isinstance(part, str) else [{head: plain(cell) for head, cell in row.items()} for row in part]
        for part in section.parts
    ]
    return Section(section.depth, section.title, parts)


def _wrapped(text: str) -> Iterator[str]:
    for line in text.splitlines():
        indent = "  " if line.startswith("- ") else ""
        yield from textwrap.wrap(line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _rows(table: Table) -> Iterator[str]:
    yield f"| {' | '.join(table[0])} |"
    yield "|---" * len(table[0]) + "|"
    yield from (f"| {' | '.join(map(_cell, row.values()))} |" for row in table)


def _cell(text: str) -> str:
    if isinstance(text, Verbatim):
        fence, gap = ("`" * (text.count("`") + 1), " ") if "`" in text else ("`", "")
        text = f"{fence}{gap}{text}{gap}{fence}"
    return text.replace("|", "\\|")

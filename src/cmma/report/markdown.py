"""Sections as Markdown, for Prefect artifacts."""

import re
from collections.abc import Iterable
from urllib.parse import quote

from cmma.report.blocks import Bullets, Calculator, Figures, Heading, Headline, Link, Section, Table, Text


def escape(text: str) -> str:
    plain = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    marked = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", plain)
    return re.sub(r"^(\d*)([-+.)=])(?=\s|$)", r"\1\\\2", marked)  # what would start a list


def render_markdown(*sections: Section) -> str:
    parts = []
    for section in sections:
        if not isinstance(section.blocks[0], Headline):
            parts.append(f"## {escape(section.title)}")
        parts += (_block(block) for block in section.blocks if not isinstance(block, Calculator))
    return "\n\n".join(parts) + "\n"


def _block(block: Headline | Heading | Text | Bullets | Table | Link | Figures) -> str:
    if isinstance(block, Headline):
        return f"## {escape(block.text)}"
    if isinstance(block, Heading):
        return f"### {escape(block.text)}"
    if isinstance(block, Bullets):
        return "\n".join(f"- {f'**{escape(lead)}** · ' if lead else ''}{escape(text)}" for lead, text in block.items)
    if isinstance(block, Table):
        rule = _row("--:" if side == "r" else ":--" for side in block.align)
        return "\n".join([_row(map(escape, block.header)), rule, *(_row(map(escape, row)) for row in block.rows)])
    if isinstance(block, Link):
        return f"**[{escape(block.text)}]({quote(block.url, safe=':/%')})**"
    if isinstance(block, Figures):
        return "\n\n".join(f"![{escape(f.alt)}]({f.uri})\n\n{escape(f.caption)}" for f in block.figures)
    return f"> **Warning:** {escape(block.text)}" if block.tone == "alert" else escape(block.text)


def _row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"

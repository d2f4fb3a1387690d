"""A report as one HTML file that needs no network."""

import base64
import hashlib
import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from importlib.resources import files
from itertools import count

import jinja2
from markupsafe import Markup

from cmma.report.blocks import Figure, Heading
from cmma.report.model import Report
from cmma.report.sections.answer import answer, caveats
from cmma.result.history import verdict_of
from cmma.result.model import Result, RunSummary
from cmma.result.wording import overrides_in_words
from cmma.store.failures import Failure


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cmma.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def render_html(report: Report, *, is_stored: bool = False) -> str:
    """A page that `is_stored` links to the files beside it."""
    script = "".join(files("cmma.report").joinpath(name).read_text("utf-8") for name in ("page.js", "calculators.js"))
    return (
        _templates()
        .get_template("page.html")
        .render(
            report=report,
            titles={section.key: section.title for section in report.sections},
            draw=partial(_inline, count()),
            script=Markup(script),
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            is_stored=is_stored,
        )
    )


def render_fragment(result: Result) -> str:
    """The first screen, for a notebook. Its figures are images, whose ids can't clash with those of another cell."""

    def draw(figure: Figure) -> Markup:
        return Markup('<img src="{}" alt="{}">').format(figure.uri, figure.alt)

    blocks = [*answer(result).blocks, Heading("Keep in mind"), *caveats(result).blocks]
    return _templates().get_template("blocks.html").render(blocks=blocks, titles={}, draw=draw)


def _inline(numbers: Iterator[int], figure: Figure) -> Markup:
    """The SVG, with ids that are unique on the page. Its text has its quotes escaped, so only attributes match."""
    svg = re.sub(r'(id="|="url\(#)m', rf"\g<1>f{next(numbers)}m", figure.svg)
    return Markup('<svg role="group" aria-label="{}"').format(figure.alt) + Markup(svg.removeprefix("<svg"))


def render_index(runs: Sequence[RunSummary | Failure], **status: object) -> str:
    """`status` has the other values that index.html names."""
    helpers = {"verdict_of": verdict_of, "overrides_in_words": overrides_in_words}
    return _templates().get_template("index.html").render(runs=runs, **status, **helpers)

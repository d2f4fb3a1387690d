"""A report as one HTML file that needs no network."""

from collections.abc import Sequence
from functools import cache

import jinja2

from cmma.report.model import Report
from cmma.report.sections.summary import answer
from cmma.result.history import verdict_of
from cmma.result.model import Result, RunSummary


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cmma.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def render_html(report: Report) -> str:
    return _templates().get_template("page.html").render(report=report)


def render_fragment(result: Result) -> str:
    """The first screen, for a notebook."""
    return _templates().get_template("blocks.html").render(blocks=answer(result).blocks)


def render_index(runs: Sequence[RunSummary], older: str | None) -> str:
    """`older` is the id before which the next page starts, if there is one."""
    return _templates().get_template("index.html").render(rows=[(run, verdict_of(run)) for run in runs], older=older)

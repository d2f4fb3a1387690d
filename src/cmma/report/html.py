"""A report as one HTML file that needs no network."""

from collections.abc import Sequence
from functools import cache

import jinja2

from cmma.report.model import Report
from cmma.report.sections.summary import answer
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


def render_html(report: Report) -> str:
    return _templates().get_template("page.html").render(report=report)


def render_fragment(result: Result) -> str:
    """The first screen, for a notebook."""
    return _templates().get_template("blocks.html").render(blocks=answer(result).blocks)


def render_index(
    runs: Sequence[RunSummary | Failure], older: str | None, latest: RunSummary | None, *, is_overdue: bool
) -> str:
    """`older` is the id before which the next page starts, if there is one."""
    helpers = {"verdict_of": verdict_of, "overrides_in_words": overrides_in_words}
    return (
        _templates()
        .get_template("index.html")
        .render(runs=runs, older=older, latest=latest, is_overdue=is_overdue, **helpers)
    )

"""The files of a run."""

import csv
import io

from cmma.report.html import render_html
from cmma.report.model import Report
from cmma.result.model import Effect, Result

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run_files(report: Report) -> dict[str, str]:
    result = report.result
    return {
        "report.html": render_html(report, is_stored=True),
        "result.json": result.to_json(),
        "effects.csv": effects_csv(result),
    }


def effects_csv(result: Result) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(Effect.__annotations__)
    writer.writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row.values()]
        for row in result.effects
    )
    return stream.getvalue()

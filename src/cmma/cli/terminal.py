"""What the terminal shows: progress on stderr, results on stdout."""

import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn
from rich.table import Table as Grid
from rich.text import Text

from cmma.report.blocks import Block, Bullets, Table
from cmma.report.blocks import Text as Paragraph
from cmma.result.model import Exclusion, Result
from cmma.result.notices import Note
from cmma.result.wording import (
    PEEKING,
    area_columns,
    candidate_columns,
    driver_columns,
    exclusion_groups,
    featured,
    forecast_header,
    forecast_remarks,
    forecast_rows,
    how_to_read_drivers,
    impact_in_words,
    replay_in_words,
    the_rest,
    what_a_swing_is,
)

_MOST_DISCORDANT = 6


def _plain(text: str) -> Text:
    """Users' text, without markup or the characters that steer a terminal."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text))


def say(text: str = "", style: str = "") -> None:
    Console(highlight=False).print(_plain(text), style=style, soft_wrap=True)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    grid = Grid(box=None, pad_edge=False, header_style="bold")
    for title in header:
        grid.add_column(_plain(title), overflow="fold")
    for row in rows:
        grid.add_row(*map(_plain, row))
    Console(highlight=False, width=None if sys.stdout.isatty() else 200).print(grid)


def _show_columns(columns: Mapping[str, Sequence[str]]) -> None:
    header = [title.lower() if len(title) > 1 else title for title in columns]
    table(header, list(zip(*columns.values(), strict=True)))


def show_blocks(blocks: Sequence[Block]) -> None:
    """Blocks of the report, but for its figures."""
    for block in blocks:
        if isinstance(block, Table):
            say()
            table([title.lower() for title in block.header], block.rows)
        elif isinstance(block, Bullets):
            for lead, text in block.items:
                say(f"  {lead}: {text}")
        elif isinstance(block, Paragraph):
            say(block.text, {"aside": "dim", "alert": "yellow"}.get(block.tone, ""))


def show_result(result: Result) -> None:
    say()
    say(result.verdict.explanation, "bold")
    for step in result.next_steps:
        say(f"Next: {step.detail}")
    say()
    if result.areas:
        _show_columns(area_columns(result))
        say("The figures below are averages over these areas.\n", "dim")
    if result.drivers:
        _show_columns(driver_columns(result))
        say(f"{how_to_read_drivers(result)} {what_a_swing_is(result)}", "dim")
        say()
    _show_columns(candidate_columns(result, featured(result)))
    if rest := the_rest(result):
        say(f"{rest} The report and `cmma analyze --json` list them all.")
    say()
    say(result.scale_reason)
    show_exclusions(result.excluded)
    for row in result.discordant[:_MOST_DISCORDANT]:
        say(f"Set aside, {row['experiment']}/{row['arm']}: {row['detail']}.")
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    if result.impact:
        say()
        uncounted = f" Not counted: {len(result.impact.left_out):,}." if result.impact.left_out else ""
        say(f"{impact_in_words(result.impact, result)}{uncounted} `cmma impact` has the details.")
    say()
    say(replay_in_words(result) + (" `cmma replay` has the details." if result.replay else ""))
    if result.forecasts:
        say()
        show_forecasts(result)


def show_forecasts(result: Result, warnings: Sequence[str] = ()) -> None:
    table([title[0].lower() + title[1:] for title in forecast_header(result)], forecast_rows(result))
    for name, remark in forecast_remarks(result):
        say(f"{name}: {remark}")
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
    say(PEEKING, "dim")


def show_exclusions(excluded: Sequence[Exclusion], notes: Sequence[Note] = ()) -> None:
    for reason, text in exclusion_groups(excluded):
        say(f"Excluded, {reason}: {text}")
    for note in notes:
        say(f"Note: {note.message}")


@contextmanager
def progress(opening: str) -> Iterator[None]:
    """Show what the `cmma.progress` logger is told: a line for each step, and a bar for each share done."""
    console = Console(stderr=True, highlight=False)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("", total=None)
    tenths: dict[str, int] = {}

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            text, share = _plain(record.getMessage()), getattr(record, "share", None)
            if share is None:
                bar.update(task, visible=False)
                console.print(text, style="dim", soft_wrap=True)
            elif console.is_terminal:
                bar.update(task, description=text.plain, total=1, completed=share, visible=True)
            elif tenths.get(text.plain) != int(10 * share):
                tenths[text.plain] = int(10 * share)
                console.print(text, f"{share:.0%}", soft_wrap=True)

    logger, handler = logging.getLogger("cmma.progress"), Handler()
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        with bar:
            logger.info(opening)
            bar.update(task, visible=True)
            yield
    finally:
        logger.removeHandler(handler)

"""Checks on whole experiments: whether they are selected, have a control, and have their covariates."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, date, datetime
from typing import NamedTuple

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.limits import LONGEST_RUN
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.quality.facts import Fact
from cmma.quality.gather import Arm
from cmma.quality.suite import Check, absent, between, false, present
from cmma.store.queries import Connection, column, literals
from cmma.store.shelf import KEPT

# An experiment with neither start nor end is running unless more than this share of the experiments are like it.
_MOST_UNDATED = 0.2
# An ended experiment's KPI is late, and not lost, if this share of those that ended since have none either.
_MOSTLY_LATE = 0.75
_WEEK = 7


class Timing(NamedTuple):
    """When an experiment ran.

    Attributes:
        age: In days.
        running: It ends after today, its end is still empty, or its platform says so.
        endless: It has no end, though the sources give ends, and is taken as ended.
        awaiting: It has ended, and its KPI seems yet to come.
    """

    start: date | None
    end: date | None
    age: float | None
    running: bool
    endless: bool
    lacks_kpi: bool
    awaiting: bool = False


def timeline(
    names: Collection[str], facts: Mapping[str, Fact], with_kpi: Collection[str], last_days: Mapping[str, int]
) -> dict[str, Timing]:
    today, ends, times = datetime.now(UTC).date(), facts["end"], {}
    has_ends = not ends.with_cell.isdisjoint(names)
    undated = {
        name for name in names if name in ends.with_cell and name not in ends.text and not facts["start"].day(name)
    }
    # Data that reach this week show a test to be running, unless the date is only that of the download.
    fresh = {name for name, day in last_days.items() if (today - date(1970, 1, 1)).days - day <= _WEEK}
    over = [name in fresh for name in names if (today - (ends.day(name) or today)).days > LONGEST_RUN]
    fresh = set() if over and all(over) else fresh
    by_last_day: dict[date, list[str]] = {}
    for name in names:
        start, end, no_end = facts["start"].day(name), ends.day(name), has_ends and name not in ends.text
        is_recent = (
            (today - start).days <= LONGEST_RUN
            if start
            else name in fresh or (name in undated and len(undated) / len(names) <= _MOST_UNDATED)
        )
        running = end > today if end else no_end and (is_recent or name in facts["is_running"].text)
        age = None
        if start and (end or running):
            age = max(1.0, (today - start).days if not end or end >= today else (end - start).days + 1)
        times[name] = Timing(start, end, age, running, no_end and not running, name not in with_kpi)
        if (last := end or start) and not running:
            by_last_day.setdefault(last, []).append(name)
    ended = lacking = 0
    for _, of_day in sorted(by_last_day.items(), reverse=True):
        late = [name for name in of_day if times[name].lacks_kpi]
        ended, lacking = ended + len(of_day), lacking + len(late)
        if lacking >= _MOSTLY_LATE * ended:
            times |= {name: times[name]._replace(awaiting=True) for name in late}
    return times


def unselected_experiments(db: Connection, names: Collection[str], sources: Mapping[str, Source]) -> dict[str, str]:
    """Why each experiment is left out that its platform has withdrawn, or that `where` does not select."""
    lists = [key for key, source in sources.items() if source.kind == "experiments"]
    reasons = {}
    if any(sources[key].where for key in lists):
        rows = f"select experiment from experiment_facts where source in {literals([*lists, KEPT])}"
        reasons = dict.fromkeys(set(names) - set(column(db, rows)), "the experiments source has no row for it")
        failing = "group by source, experiment having not bool_or(value = 'true')"
        reasons |= dict.fromkeys(column(db, f"{rows} and fact = 'selected' {failing}"), "its row does not meet `where`")
    return reasons | dict(
        db.execute(
            "select experiment, value from experiment_facts where fact = 'withdrawn' and value is not null"
        ).fetchall()
    )


def trial_count(arms: Sequence[Arm]) -> int:
    """Without one clear control, an experiment would have had a trial for every arm but one."""
    return max(len(arms) - any(arm.is_control is not None for arm in arms), 1)


def experiment_suite(
    arms: Mapping[str, Sequence[Arm]],
    facts: Mapping[str, Fact],
    config: Config,
    times: Mapping[str, Timing],
    holdouts: Collection[str],
    unselected: Mapping[str, str],
) -> tuple[pd.DataFrame, list[Check], list[Check]]:
    """One row per experiment of `arms`, the checks that select it, and those for faults.

    `unselected` is from `unselected_experiments`.
    """
    ranged, rows = bool(config.since or config.until), []
    if ranged and not any(timing.start or timing.end for timing in times.values()):
        raise InputError(f'{config.label}: a date range needs an "experiments" source with "start" or "end".')
    for name, own in arms.items():
        timing, controls = times[name], sum(bool(arm.is_control) for arm in own)
        first, last = timing.start or timing.end, timing.end or timing.start
        rows.append(
            {
                "experiment": name,
                "controls": controls if any(arm.is_control is not None for arm in own) else 1,
                "treatments": len(own) - controls,
                "left_out": name in config.leave_out,
                "outside": bool(first and last and (first < (config.since or first) or last > (config.until or last))),
                "unselected": unselected.get(name),
                "stale": facts["stale"].text.get(name),
                "holdout": name in holdouts,
                "running": timing.running,
                "awaiting": timing.awaiting,
                "undated": not first,
            }
        )
    labels = listing(sorted({f'"{label}"' for source in config.sources for label in source.control}), last="or")
    mend = "set `control` on the source, or add a control column to an experiments source"

    def arms_of(experiment: str) -> str:
        return listing(arm.arm for arm in arms[experiment])

    selection = [
        Check("not left out by request", false("left_out"), "left_out", lambda row: "named in leave_out"),
        Check(
            "within the date range",
            false("outside"),
            "outside_date_range",
            lambda row: _known_dates(times[row.experiment]),
        ),
        Check("is selected by its source", absent("unselected"), "not_selected", lambda row: row.unselected),
        Check("is no holdout", false("holdout"), "holdout", lambda row: "it is a holdout, which checks the impact"),
        Check(
            "has ended",
            false("running"),
            "still_running",
            lambda row: f"it ends on {day}" if (day := times[row.experiment].end) else "it has no end yet",
        ),
        Check(
            "does not await its KPI",
            false("awaiting"),
            "kpi_not_in_yet",
            lambda row: f"it has ended, and like the tests that ended since, it has no {config.kpi} yet",
        ),
    ]
    checks = [
        Check("its platform's result is current", absent("stale"), "stale_result", lambda row: row.stale),
        Check(
            "has a control",
            between("controls", 1),
            "no_control",
            lambda row: f"its arms are {arms_of(row.experiment)}, and the control label is {labels}; {mend}",
        ),
        Check(
            "has only one control",
            between("controls", high=1),
            "ambiguous_control",
            lambda row: f"more than one of {arms_of(row.experiment)} is marked as control; {mend}",
        ),
        Check("has a treatment", between("treatments", 1), "no_treatment", lambda row: "its only arm is the control"),
    ]
    # A start matters only to a date range; an end also says whether the experiment is over.
    dates, texts = ["end", "start"] if ranged else ["end"], {}
    for index, name in enumerate([*config.covariates, *dates]):
        fact, kind = facts[name], "covariate" if name in config.covariates else "date"
        words = {key: text for key, text in fact.text.items() if key not in fact.number}
        texts[f"unreadable{index}"] = words if kind == "date" or fact.number else {}
        # A holdout needs no covariates.
        texts |= {f"differs{index}": fact.differing, f"text{index}": dict.fromkeys(holdouts, "") | fact.text}
        checks += _fact_checks(index, name, kind, fact)
    if config.family:
        texts["families"] = facts[config.family].differing
        checks.append(
            Check(
                "is in one family",
                absent("families"),
                "inconsistent_family",
                lambda row: f"its {config.family} is given as {row.families}",
            )
        )
    if ranged:
        checks.append(Check("has a date", false("undated"), "missing_date", lambda row: "it has no start or end"))
    rows = [
        row | {key: values.get(name) for key, values in texts.items()} for name, row in zip(arms, rows, strict=True)
    ]
    return pd.DataFrame(rows), selection, checks


def _fact_checks(index: int, name: str, kind: str, fact: Fact) -> list[Check]:
    checks = [
        Check(
            f"has no more than one {name}",
            absent(f"differs{index}"),
            f"inconsistent_{kind}",
            lambda row: f"its {name} is given as {fact.differing[row.experiment]}",
        ),
        Check(
            f"its {name} can be read",
            absent(f"unreadable{index}"),
            "unreadable_value",
            lambda row: f'its {name} "{fact.text[row.experiment]}" is not a {"date" if kind == "date" else "number"}',
        ),
    ]
    if kind == "covariate":
        checks.append(
            Check(f"has a {name}", present(f"text{index}"), "missing_covariate", lambda row: f"it has no {name}")
        )
    return checks


def _known_dates(timing: Timing) -> str:
    return listing(f"its {name} is {day}" for name, day in (("start", timing.start), ("end", timing.end)) if day)

"""Checks on whole experiments: whether they are selected, have a control, and have their covariates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing, quoted
from cmma.config import Config
from cmma.quality.suite import Check, absent, between, false, present
from cmma.sources.snapshots import SECONDS_A_DAY
from cmma.store.queries import Connection, column

# Experiments that are excluded for these reasons get a forecast.
PENDING_REASONS = ("still_running", "kpi_not_in_yet")
# These exclusions are choices or a matter of time, not faults in the data.
SELECTION_REASONS = ("left_out", "outside_date_range", *PENDING_REASONS)
_MISSING = {"n/a", "n.a.", "#n/a", "nan", "null", "(null)", "<na>", "\\n", "-", "--", "–", "—", "."}
# For a number these mean missing too; as a category they may be meant: NA is also North America.
MISSING_OR_LEVEL = {"na", "none", "nil", "nat"}
_ANSWERS = {"yes", "no", "y", "n", "true", "false", "1", "0", "1.0", "0.0"}
_MOSTLY_NUMBERS = 0.9
# An experiment whose end is empty is running for this many days from its start. If it has no start either, it is
# running unless more than this share of the experiments are like it.
_LONGEST_RUN, _MOST_UNDATED = 90, 0.2
# An ended experiment's KPI is late, and not lost, if this share of those that ended since have none either.
_MOSTLY_LATE = 0.75


@dataclass(frozen=True)
class Fact:
    """One fact by experiment: its text, its number if any, all its values if they differ, and whether it has a cell."""

    text: pd.Series
    number: pd.Series
    differing: pd.Series
    has_cell: pd.Series

    @property
    def sole_number(self) -> pd.Series:
        """The number, where the experiment has only one."""
        return self.number.where(self.differing.isna())


def load_facts(db: Connection, names: list[str], experiments: pd.Index) -> dict[str, Fact]:
    """Each of the facts `names`, for these experiments."""
    sql = "select distinct experiment, fact, value, number from experiment_facts order by all"
    cells = dict(list(db.execute(sql).df().groupby("fact")))
    no_text = pd.Series(np.nan, experiments, object)
    unknown = Fact(no_text, no_text.astype(float), no_text, no_text.notna())
    return {name: _fact(name, cells[name], experiments) if name in cells else unknown for name in names}


def _fact(name: str, cells: pd.DataFrame, experiments: pd.Index) -> Fact:
    rows = cells[cells["experiment"].isin(experiments) & cells["value"].notna()]
    rows = rows[~rows["value"].astype(str).str.lower().isin(_MISSING)]
    rows = rows.assign(number=rows["number"].where(np.isfinite(rows["number"])))
    if name not in ("start", "end", "planned_split") and not _is_numeric(rows):
        rows = rows.assign(number=np.nan)
    else:
        rows = rows[~rows["value"].astype(str).str.lower().isin(MISSING_OR_LEVEL)]
    rows = rows[
        ~rows.assign(same=rows["number"].astype(object).fillna(rows["value"])).duplicated(["experiment", "same"])
    ]
    first = rows.drop_duplicates("experiment").set_index("experiment").reindex(experiments)
    several = rows[rows.duplicated("experiment", keep=False)].groupby("experiment")["value"].agg(listing)
    has_cell = pd.Series(experiments.isin(cells["experiment"]), experiments)
    return Fact(first["value"], first["number"], several.reindex(experiments), has_cell)


def _is_numeric(rows: pd.DataFrame) -> bool:
    """Whether nearly all values are numbers. A stray word among them is a bad cell, and makes no category."""
    meant = rows[~rows["value"].astype(str).str.lower().isin(MISSING_OR_LEVEL)]
    return bool(len(meant) and meant["number"].notna().mean() >= _MOSTLY_NUMBERS)


def covariate_values(name: str, fact: Fact, config: Config) -> pd.Series:
    """By experiment: numbers if the covariate has any, and else its levels."""
    if fact.number.notna().any():
        return fact.number
    if (levels := fact.text.nunique()) > limits.COVARIATE_LEVELS:
        raise InputError(
            f'{config.label}: the covariate "{name}" has {levels:,} levels; the limit is '
            f"{limits.COVARIATE_LEVELS}. Group them, or remove it."
        )
    return fact.text


def experiment_days(facts: Mapping[str, Fact]) -> pd.Series:
    """By experiment, the day of its start or else of its end, counted from 1970-01-01. NaN where neither is known."""
    return facts["start"].sole_number.fillna(facts["end"].sole_number) // SECONDS_A_DAY


def timeline(facts: Mapping[str, Fact], with_kpi: Collection[str], today: date) -> pd.DataFrame:
    """By experiment: its `start` and `end`, its `age` in days, and whether each of these holds.

    - `running`: It ends after today, its end is still empty, or its platform says so.
    - `endless`: It has no end, though the sources give ends, and is taken as ended.
    - `lacks_kpi`: It is not among those `with_kpi`.
    - `awaiting`: It has ended, and its KPI seems yet to come.
    """
    start, end = (
        pd.to_datetime(facts[name].number, unit="s", errors="coerce").dt.normalize() for name in ("start", "end")
    )
    now, day = pd.Timestamp(today), pd.Timedelta(days=1)
    no_end = facts["end"].text.isna() & facts["end"].has_cell.any()
    undated = no_end & facts["end"].has_cell & start.isna()
    running = (
        (end > now) | (no_end & (now - start <= _LONGEST_RUN * day)) | (undated & (undated.mean() <= _MOST_UNDATED))
    )
    running |= no_end & facts["is_running"].text.notna()
    lacks_kpi, last = pd.Series(~start.index.isin(with_kpi), start.index), end.fillna(start).mask(running)
    since = lacks_kpi.groupby(last).agg(["sum", "size"])[::-1].cumsum()
    columns = {
        "start": start,
        "end": end,
        "age": (((end + day).clip(upper=now).fillna(now) - start) / day).clip(lower=1).mask(end.isna() & ~running),
        "running": running,
        "endless": no_end & ~running,
        "lacks_kpi": lacks_kpi,
        "awaiting": lacks_kpi & last.isin(since.index[since["sum"] >= _MOSTLY_LATE * since["size"]]),
    }
    return pd.DataFrame(columns)


def experiment_suite(
    arms: pd.DataFrame, facts: Mapping[str, Fact], config: Config, times: pd.DataFrame
) -> tuple[pd.DataFrame, list[Check]]:
    """One row per experiment of `arms` (from experiment_arms.sql), and the checks on it. `times` is its timeline."""
    flags = pd.DataFrame(
        {"arms": 1, "controls": arms["is_control"].fillna(False), "unpaired": arms["is_control"].notna()}
    )
    counts = flags.astype(int).groupby(arms["experiment"]).sum()
    names: dict[str, list[str]] = {}
    for experiment, arm in zip(arms["experiment"].tolist(), arms["arm"].tolist(), strict=True):
        names.setdefault(experiment, []).append(arm)
    start, end = times["start"], times["end"]
    first, last = start.fillna(end), end.fillna(start)
    ranged = bool(config.since or config.until)
    if ranged and first.isna().all():
        raise InputError(f'{config.label}: a date range needs an "experiments" source with "start" or "end".')
    frame = counts.assign(
        controls=counts["controls"].where(counts["unpaired"] > 0, 1),
        treatments=counts["arms"] - counts["controls"],
        left_out=counts.index.isin(config.leave_out),
        outside=(first < pd.Timestamp(config.since)) | (last > pd.Timestamp(config.until)),
        running=times["running"],
        awaiting=times["awaiting"],
        undated=first.isna() & ranged,
    )
    labels = listing(sorted({f'"{label}"' for source in config.sources for label in source.control}), last="or")
    mend = "set `control` on the source, or add a control column to an experiments source"
    checks = [
        Check("not left out by request", false("left_out"), "left_out", lambda row: "named in leave_out"),
        Check(
            "within the date range",
            false("outside"),
            "outside_date_range",
            lambda row: _known_dates(start[row.experiment], end[row.experiment]),
        ),
        Check(
            "has ended",
            false("running"),
            "still_running",
            lambda row: "it has no end yet" if pd.isna(day := end[row.experiment]) else f"it ends on {day:%Y-%m-%d}",
        ),
        Check(
            "does not await its KPI",
            false("awaiting"),
            "kpi_not_in_yet",
            lambda row: f"it has ended, and like the tests that ended since, it has no {config.kpi} yet",
        ),
        Check(
            "has a control",
            between("controls", 1),
            "no_control",
            lambda row: f"its arms are {listing(names[row.experiment])}, and the control label is {labels}; {mend}",
        ),
        Check(
            "has only one control",
            between("controls", high=1),
            "ambiguous_control",
            lambda row: f"more than one of {listing(names[row.experiment])} is marked as control; {mend}",
        ),
        Check(
            "has a treatment",
            between("treatments", 1),
            "no_treatment",
            lambda row: "its only arm is the control",
        ),
    ]
    # A start matters only to a date range; an end also says whether the experiment is over.
    dates = ["end", "start"] if ranged else ["end"]
    for index, name in enumerate([*config.covariates, *dates]):
        fact, kind = facts[name], "covariate" if name in config.covariates else "date"
        is_number = kind == "date" or fact.number.notna().any()
        frame[f"differs{index}"] = fact.differing
        frame[f"unreadable{index}"] = fact.text.where(fact.number.isna() & is_number)
        frame[f"text{index}"] = fact.text
        checks += _fact_checks(index, name, kind, fact)
    if config.family:
        frame["families"] = facts[config.family].differing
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
    return frame.reset_index(), checks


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


def shipped_arms(db: Connection, config: Config, arms: pd.DataFrame) -> pd.DataFrame | None:
    """The `experiment`, `arm` and `day` of each launched treatment, or None if no source says what was launched.

    Raises InputError for a label that its experiment lacks. A column that only answers yes or no is not this role.
    """
    if not (
        names := column(db, "select distinct experiment from experiment_facts where fact = 'shipped' order by all")
    ):
        return None
    facts = load_facts(db, ["shipped", "start", "end"], pd.Index(names, name="experiment"))
    labels = facts["shipped"].differing.fillna(facts["shipped"].text).dropna()
    known = {(row.experiment, _label_key(row.arm)): row.arm for row in arms.itertuples()}
    for experiment, label, arm in db.execute("select experiment, label, arm from relabelled").fetchall():
        known[experiment, _label_key(label)] = known.get((experiment, _label_key(arm or "")), label)
    shipped_arm, with_results = {}, set(arms["experiment"])
    for experiment, label in labels.items():
        if (arm := known.get((experiment, _label_key(label)))) is None and label.lower() in MISSING_OR_LEVEL:
            continue
        if arm is None and experiment in with_results:
            is_mapped = any("shipped" in source.columns for source in config.sources)
            if not is_mapped and (labels.str.lower().isin(_ANSWERS).all() or "shipped" in config.descriptors):
                return None
            its_arms = arms["arm"][arms["experiment"] == experiment]
            raise InputError(
                f'{config.label}: "shipped" names the arm "{label}" for {experiment}, whose arms are '
                f"{quoted(its_arms)}. Give one of those, or leave the cell empty."
            )
        shipped_arm[experiment] = arm or label
    shipped = pd.DataFrame({"experiment": list(shipped_arm), "arm": list(shipped_arm.values())}, dtype=object)
    seconds = facts["end"].sole_number.fillna(facts["start"].sole_number).reindex(list(shipped_arm)).to_numpy(float)
    shipped["day"] = pd.to_datetime(seconds, unit="s", errors="coerce")
    controls = arms[arms["is_control"].fillna(False)]
    return shipped[
        ~shipped.set_index(["experiment", "arm"]).index.isin(controls.set_index(["experiment", "arm"]).index)
    ]


def _label_key(label: str) -> str:
    """The label as it is compared. A column of numbers with empty cells writes the arm 1 as 1.0."""
    return label.lower().removesuffix(".0")


def today() -> date:
    return datetime.now(UTC).date()


def _known_dates(start: pd.Timestamp, end: pd.Timestamp) -> str:
    days = {"start": start, "end": end}
    return listing(f"its {name} is {day:%Y-%m-%d}" for name, day in days.items() if pd.notna(day))

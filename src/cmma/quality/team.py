"""The trials that a team rules out itself: by its own Great Expectations suite, or by name in `leave_out`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config
from cmma.config.load import read_utf8
from cmma.quality.facts import Fact
from cmma.quality.gather import Arm
from cmma.quality.suite import validate_frame
from cmma.result.model import CheckCount
from cmma.result.notices import Note, note
from cmma.store.queries import Connection, Relation, subquery

_FIGURES = ("effect", "se", "control", "treatment")


def trials_table(db: Connection, config: Config, moments: Relation, facts: Mapping[str, Fact]) -> pd.DataFrame:
    """The table that docs/data-quality.md describes, from rows of kept_moments.sql. Its index is the trial."""
    cells = db.execute(
        f"""select trial, experiment, arm, metric, n_control, n_treatment,
            effect, se, mean_control as control, mean_treatment as treatment
        from {subquery("summarize/effects", moments=moments)} where effect is not null"""
    ).df()
    wide = cells.pivot(index=["experiment", "arm", "trial"], columns="metric", values=list(_FIGURES))
    wide = wide.reindex(columns=[(figure, metric) for metric in config.analysed for figure in _FIGURES]).astype(float)
    wide.columns = [f"{metric}_{figure}" for figure, metric in wide.columns]
    sizes = cells.loc[cells["metric"] == config.kpi, ["trial", "n_control", "n_treatment"]]
    table = wide.reset_index().merge(sizes, "left", "trial").set_index("trial").rename_axis(None)
    for name in ("start", "end"):
        table[name] = pd.to_datetime(table["experiment"].map(facts[name].number), unit="s", errors="coerce")
    for name in config.descriptors:
        table[name] = table["experiment"].map(facts[name].number or facts[name].text)
    return table


def team_faults(
    archive: pd.DataFrame, others: pd.DataFrame | None, config: Config
) -> tuple[list[tuple[int, str]], list[CheckCount], list[Note]]:
    """Each trial that fails with the detail of that, each expectation's count, and notes on those that only warn.

    These are of the `archive`, or else of `others`, which are judged among it, as `mostly` is about all trials.
    An expectation of a whole column names no trial, so the archive's failure of it stops the run.
    """
    label, faults, counts, notes = config.quality.suite, [], [], []
    table, judged = pd.concat([archive, others]), archive if others is None else others
    for entry in _expectations(config) if len(judged) else ():
        kind, settings = entry["type"], entry["kwargs"]
        columns = [settings[key] for key in ("column", "column_A", "column_B") if key in settings]
        if unknown := next((name for name in (*columns, *settings.get("column_list", ())) if name not in table), None):
            hint = suggestion(unknown, list(table)) or f" It has {listing(table, 20)}."
            raise InputError(f'{label}: the table of trials has no column "{unknown}".{hint}')
        description = entry.get("description") or f"{kind}({listing(map(str, columns))})"
        try:
            outcome = validate_frame(table, kind, settings, "COMPLETE")
        except Exception as error:
            raise InputError(f"{label}: {description} can't be run: {str(error).strip().splitlines()[0]}") from None
        if not outcome.success and not outcome.result:
            raise InputError(f"{label}: {description} did not run. Check its arguments against the table of trials.")
        rows = [] if outcome.success else outcome.result.get("unexpected_index_list") or []
        fails_whole, rows = (
            not (outcome.success or rows) and others is None,
            [row for row in rows if row in judged.index],
        )
        if only_warns := str(entry.get("severity")).lower() in ("warning", "info"):
            trials = [f"{table['experiment'][row]}/{table['arm'][row]}" for row in rows]
            notes += [note("expectation_warns", len(rows), experiments=trials, what=description)] * bool(
                rows or fails_whole
            )
        elif fails_whole:
            raise InputError(
                f"{label}: the archive as a whole fails {description}, with {outcome.result.get('observed_value')}. "
                "Mend the data, or change the suite."
            )
        for trial in () if only_warns else rows:
            cells = ", ".join(f"{name} is {table[name][trial]}" for name in columns)
            faults.append((trial, f"it fails {description}{': ' * bool(cells)}{cells}"))
        counts.append(
            CheckCount(
                expectation=description, checked=len(table), failed=len(rows), suite="team", type=kind, kwargs=settings
            )
        )
    return faults, counts, notes


def _expectations(config: Config) -> list[dict[str, Any]]:
    """From a suite's JSON, as Great Expectations 1.x or 0.x saves it."""
    label = str(config.quality.suite)
    try:
        entries = json.loads(read_utf8(config.resolve(label), label))["expectations"]
        return [
            entry | {"type": entry.get("type") or entry["expectation_type"], "kwargs": {**entry["kwargs"]}}
            for entry in entries
        ]
    except OSError as error:
        raise InputError(f"{label}: can't be read: {error.strerror}. Paths are relative to {config.label}.") from None
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{label}: this is not a Great Expectations suite. Save one with its `to_json_dict()`."
        ) from None


def unknown_names(config: Config, arms: Mapping[str, Sequence[Arm]]) -> list[Note]:
    """A note of the config's names that match nothing. One that an override gives is an error."""
    known = sorted({*arms, *(f"{name}/{arm.arm}" for name, own in arms.items() for arm in own if not arm.is_control)})
    unknown = sorted(set(config.leave_out).difference(known))
    if asked := next((name for name in unknown if config.overriding(name) == "leave_out"), None):
        hint = suggestion(asked, known) or f" There are {listing(known, 6)}."
        raise InputError(f'the override of leave_out names "{asked}", which is no experiment or trial.{hint}')
    return [note("unknown_experiment", len(unknown), names=unknown)] if unknown else []

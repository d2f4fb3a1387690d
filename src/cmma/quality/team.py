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
    table: pd.DataFrame, config: Config, *, is_archive: bool
) -> tuple[list[tuple[int, str]], list[CheckCount]]:
    """Each trial that fails with the detail of that, and each expectation's count.

    An expectation of a whole column names no trial, so its failure stops the run. It applies only if this `is_archive`.
    """
    label, faults, counts = config.quality.suite, [], []
    for entry in _expectations(config) if len(table) else ():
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
        if not (outcome.success or rows) and is_archive:
            raise InputError(
                f"{label}: the archive as a whole fails {description}, with {outcome.result.get('observed_value')}. "
                "Mend the data, or change the suite."
            )
        for trial in rows:
            cells = ", ".join(f"{name} is {table[name][trial]}" for name in columns)
            faults.append((trial, f"it fails {description}{': ' * bool(cells)}{cells}"))
        counts.append(
            CheckCount(
                expectation=description, checked=len(table), failed=len(rows), suite="team", type=kind, kwargs=settings
            )
        )
    return faults, counts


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

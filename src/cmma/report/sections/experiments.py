"""The table in which any trial can be looked up, and the map of which trials have which metrics."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cmma.common.text import listing
from cmma.report.blocks import Figures, Section, Table, Text
from cmma.report.figures.coverage import coverage
from cmma.report.figures.points import Trial, TrialPoints
from cmma.result.forecasts import Forecast
from cmma.result.model import CorrectedEffect, Experiment, Result
from cmma.result.numbers import number, percent, with_interval
from cmma.result.wording import featured, forecast_of, in_kpi_terms
from cmma.stats.parts import Quantity

_MOST_METRICS, _MOST_GAPS = 5, 3


def experiments(result: Result, points: TrialPoints) -> Section:
    """Its first rows are the trials of `points`, in their order, which is how a point finds its row."""
    remarks, corrected = _remarks(result), _corrected(result)
    trials = list(dict.fromkeys([*points.trials, *remarks]))
    aside = {(row["experiment"], row["arm"]) for row in result.discordant}
    status = {
        **{_trial(forecast): f"open: {forecast.decision}" for forecast in result.forecasts},
        **{trial: "set aside" if trial in aside else "used" for trial in points.trials},
    }
    columns = {
        "Trial": [f"{experiment}/{arm}" if arm else experiment for experiment, arm in trials],
        "Status": [status.get(trial, "left out") for trial in trials],
    }
    if any(about := [_about(result, *trial) for trial in trials]):
        columns["About"] = about
    left, kpi = len(columns), _measured(result, points)
    columns[f"Effect on {result.kpi}"] = [kpi.get(trial, "–") for trial in trials]
    if corrected:
        columns[f"Corrected, on {result.kpi}"] = [corrected.get(trial, "–") for trial in trials]
    for metric in featured(result)[:_MOST_METRICS]:
        effects, is_share = points.effects(metric), metric in result.levels
        columns[f"Effect on {metric}"] = [(percent if is_share else number)(effects.get(trial)) for trial in trials]
    text = "A trial is one treatment arm against its control. Effects are as measured in its own test."
    if len(result.candidates) > _MOST_METRICS:
        text += " The leading candidates are here, and effects.csv has them all."
    if corrected:
        text += " A corrected effect allows for luck, by the trial's other metrics and all other tests."
    columns["Remarks"] = [" ".join(remarks.get(trial, ())) for trial in trials]
    table = Table.of(columns, left=left)
    lookup = replace(table, align=f"{table.align[:-1]}l", is_lookup=True)
    return Section("experiments", "Experiments", [Text(text, "aside"), lookup])


def _about(result: Result, experiment: str, arm: str) -> str:
    """Its dates, its covariates, and whether it was launched."""
    own = result.experiments.get(experiment, Experiment())
    known = own.covariates or {
        key: values[experiment] for key, values in result.covariates.items() if experiment in values
    }
    days = " to ".join(str(day) for day in (own.start, own.end) if day)
    levels = (value if isinstance(value, str) else f"{key} {number(value, 6)}" for key, value in known.items())
    return ", ".join(filter(None, [days, *levels, "shipped" * (own.shipped is not None and arm in (own.shipped, ""))]))


def _measured(result: Result, points: TrialPoints) -> dict[Trial, str]:
    """The measured effects on the KPI in one unit, which is a share wherever its level is known."""
    baseline, shown = abs(result.baselines.get(result.kpi, 0)), {}
    shares = points.effects(result.kpi) if result.kpi in result.levels else {}
    for row in (row for row in result.effects if row["metric"] == result.kpi):
        trial = row["experiment"], row["arm"]
        level = result.experiments.get(trial[0], Experiment()).control_levels.get(trial[1])
        shown[trial] = row["effect"] / level if level else shares.get(trial, row["effect"] / (baseline or 1))
    for test in result.forecasts:
        if test.measured:
            shown[_trial(test)] = test.measured.estimate / (abs(test.level or baseline) if baseline else 1)
    return {trial: (percent if baseline else number)(value) for trial, value in shown.items()}


def gaps(result: Result, points: TrialPoints) -> list[Section]:
    """One section, or none if every trial has every candidate."""
    names = list(dict.fromkeys([*featured(result), *result.candidates]))
    has = np.array([[trial in known for trial in points.trials] for known in map(points.effects, names)])
    if has.all():
        return []
    figure = coverage(names, [experiment for experiment, _ in points.trials], has)
    return [Section("gaps", "Which tests have which metrics", [Figures([figure])])]


def _remarks(result: Result) -> dict[Trial, list[str]]:
    """Why a trial is left out, in whole or for some metrics. An empty arm stands for the whole experiment."""
    remarks: dict[Trial, list[str]] = defaultdict(list)
    lacking: dict[Trial, list[str]] = defaultdict(list)
    for forecast in result.forecasts:
        remarks[_trial(forecast)].append(forecast.why)
    decided = {forecast.experiment for forecast in result.forecasts}
    for row in result.excluded:
        trial, metric = (row["experiment"], row["arm"] or ""), row["metric"]
        if row["reason"] == "missing_metric" and metric:
            lacking[trial].append(metric)
        elif not (row["reason"] in ("still_running", "kpi_not_in_yet") and row["experiment"] in decided):
            remarks[trial].append(f"Left out{f' for {metric}' if metric else ''}: {row['detail']}.")
    for trial, metrics in lacking.items():
        remarks[trial].append(f"It lacks {listing(metrics, _MOST_GAPS)}.")
    for aside in result.discordant:
        remarks[aside["experiment"], aside["arm"]].append(f"Set aside: {aside['detail']}.")
    return {
        trial: texts if len(texts) <= _MOST_GAPS else [*texts[:_MOST_GAPS], "“Data quality” has the rest."]
        for trial, texts in remarks.items()
    }


def _corrected(result: Result) -> dict[Trial, str]:
    def shown(row: CorrectedEffect) -> str:
        level = row.get("level") or abs(result.baselines.get(result.kpi, 0))
        return with_interval(Quantity.around(row["effect"], row["se"]), percent=bool(level), scale=1 / (level or 1))

    return {
        **{(row["experiment"], row["arm"]): shown(row) for row in result.corrected_effects},
        **{_trial(forecast): in_kpi_terms(forecast_of(forecast), forecast, result) for forecast in result.forecasts},
    }


def _trial(forecast: Forecast) -> Trial:
    return forecast.experiment or "", forecast.arm or ""

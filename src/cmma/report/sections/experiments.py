"""The table in which any trial can be looked up."""

from collections import defaultdict

from cmma.common.text import listing
from cmma.report.blocks import Section, Table, Text
from cmma.report.figures.points import Trial, TrialPoints
from cmma.result.model import Result
from cmma.result.numbers import number, percent
from cmma.result.wording import as_share, featured, forecast_of, in_kpi_terms

_MOST_METRICS, _MOST_GAPS = 4, 3


def experiments(result: Result, points: TrialPoints) -> Section:
    """Its first rows are the trials of `points`, in their order, which is how a point finds its row."""
    remarks, corrected = _remarks(result), _corrected(result)
    trials = list(dict.fromkeys([*points.trials, *remarks]))
    aside = {(row["experiment"], row["arm"]) for row in result.discordant}
    status = {
        **{(one.experiment, one.arm): f"open: {one.decision}" for one in result.forecasts},
        **{trial: "set aside" if trial in aside else "used" for trial in points.trials},
    }
    columns = {
        "Trial": [f"{experiment}/{arm}" if arm else experiment for experiment, arm in trials],
        "Status": [status.get(trial, "left out") for trial in trials],
    }
    cells = {}
    for metric in (result.kpi, *featured(result)[:_MOST_METRICS]):
        effects, is_share = points.effects(metric), metric in result.levels
        cells[f"Effect on {metric}"] = [(percent if is_share else number)(effects.get(trial)) for trial in trials]
    if corrected:
        cells[f"Corrected, on {result.kpi}"] = [corrected.get(trial, "–") for trial in trials]
    notes = [" ".join(remarks.get(trial, ())) for trial in trials]
    table = Table.of({**columns, **cells, "Remarks": notes}, left=2)
    text = "A trial is one treatment arm against its control. Effects are as measured, and as the figures show them."
    if corrected:
        text += " A launch or an open test also has a corrected effect, which allows for the luck in its measurement."
    lookup = Table(table.header, table.rows, f"{table.align[:-1]}l", is_lookup=True)
    return Section("experiments", "Experiments", [Text(text, "aside"), lookup])


def _remarks(result: Result) -> dict[Trial, list[str]]:
    """Why a trial is left out, in whole or for some metrics. An empty arm stands for the whole experiment."""
    remarks: dict[Trial, list[str]] = defaultdict(list)
    lacking: dict[Trial, list[str]] = defaultdict(list)
    for one in result.forecasts:
        remarks[one.experiment, one.arm].append(one.why)
    decided = {one.experiment for one in result.forecasts}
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
        trial: texts if len(texts) <= _MOST_GAPS else [*texts[:_MOST_GAPS], "result.json has more."]
        for trial, texts in remarks.items()
    }


def _corrected(result: Result) -> dict[Trial, str]:
    launches = result.impact.launches if result.impact else []
    return {
        **{(one.experiment, one.arm): as_share(one.effect) for one in launches},
        **{(one.experiment, one.arm): in_kpi_terms(forecast_of(one), one, result) for one in result.forecasts},
    }

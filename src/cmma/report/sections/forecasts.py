"""The sections about running tests: their forecasts, the blend behind those, and how past forecasts fared."""

import re

from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Code, Figures, Heading, Section, Table, Text
from cmma.report.figures.forecasts import beside_the_kpi
from cmma.report.sections.candidate import backtest_table
from cmma.result.model import Result
from cmma.result.numbers import number, percent
from cmma.result.wording import PEEKING, forecast_of, forecast_remarks, forecast_rows, in_kpi_terms

_LISTED = 30


def forecasts(result: Result) -> Section:
    if not result.forecasts:
        text = "No test is running. A test gets a forecast while its `end` in an experiments source is after today."
        return Section("forecasts", "Running tests", [Text(text)])
    kpi, shipped = in_prose(result.kpi), [f"{one.experiment}/{one.arm}" for one in result.forecasts if one.ship]
    of_all = f"Of {count(len(result.forecasts), 'running trial')}"
    blocks: list[Block] = [
        Text(
            f"{of_all}, the evidence so far says to ship {listing(shipped)}."
            if shipped
            else f"{of_all}, none is ready to ship."
        ),
        Table(["Trial", f"Forecast for {kpi}", "Measured so far", "Decision"], forecast_rows(result), "lrrl"),
    ]
    if remarks := forecast_remarks(result):
        blocks.append(Bullets(remarks))
    if figure := beside_the_kpi(result):
        blocks.append(Figures([figure]))
    blocks.append(
        Text(
            f"A forecast blends the measured {kpi} with the candidates, as past tests suggest. It predicts, and does "
            f"not claim a cause: a bystander may carry weight in it. It holds for tests like the past ones. {PEEKING}",
            "aside",
        )
    )
    return Section("forecasts", "Running tests", blocks)


def blend(result: Result) -> list[Section]:
    """One section, or none for a result without a blend."""
    if result.blend is None:
        return []
    kpi, sizes, level = in_prose(result.kpi), result.blend.weights, abs(result.baselines.get(result.kpi, 0))
    if not result.blend.fits[-1].is_linked:
        text = f"Past tests show no clear link from the candidates to {kpi}, so forecasts rest on {kpi} alone."
        return [Section("blend", "The blend", [Text(text)])]
    rows = [
        [
            f"Standard error of {kpi}",
            *(percent(one.kpi_se / level) if level else number(one.kpi_se, 2) for one in sizes),
        ],
        *(
            [f"Weight of {in_prose(name)}", *(number(one.weights[name]) for one in sizes)]
            for name in result.blend.metrics
        ),
        [f"Traffic that {kpi} alone would need", *(f"{number(one.traffic, 2)} ×" for one in sizes)],
    ]
    how = (
        f"Define the blend as a metric of each unit in your platform, and ship where its z-score passes "
        f"{result.blend.z:g}."
    )
    if result.blend.divisors:
        levels = listing(
            (f"{name} {number(result.baselines[name])}" for name in dict.fromkeys(result.blend.divisors.values())), 50
        )
        how += f" The weights are for the baselines ({levels}); scale each by its baseline over your test's own level."
    if result.kpi in result.lower_is_better:
        how += " A fall is the gain."
    blocks: list[Block] = [
        Text(f"Large tests lean on {kpi} itself, and small ones on the candidates. A weight is no claim of a cause."),
        Table(["", *(f"{one.size.capitalize()} test" for one in sizes)], rows, "lrrr"),
        Text(how),
        Code([f"{one.size}_test = {_formula(one.weights)}" for one in sizes]),
    ]
    if result.blend.backtest:
        blocks += [Heading("Backtest"), backtest_table(result, "the blend", result.blend.backtest)]
    return [Section("blend", "The blend", blocks)]


def track_record(result: Result) -> list[Section]:
    """One section, or none until a test that was forecast has ended."""
    if not (ended := [track for track in result.track_record if track.final]):
        return []
    judged = [track.agrees for track in ended if track.agrees is not None]
    rows = [
        [
            f"{track.forecast.experiment}/{track.forecast.arm}",
            f"{track.made}{', ship' if track.forecast.ship else ''}",
            *(
                in_kpi_terms(value, track.forecast, result)
                for value in (forecast_of(track.forecast), track.later, track.final)
            ),
        ]
        for track in ended[::-1][:_LISTED]
    ]
    summary = f"{count(len(ended), 'trial')} ended after a forecast."
    if judged:
        summary += (
            f" The later units agree with {sum(judged):,} of the {len(judged):,} that they can judge; 95% should."
        )
    aside = (
        "This is each trial's first forecast. The final result includes the units behind that forecast, which flatters "
        "it, so it is judged on the later units alone."
    )
    table = Table(["Trial", "Forecast on", "Forecast", "Later units", "Final result"], rows, "llrrr")
    return [Section("track-record", "Track record of forecasts", [Text(summary), table, Text(aside, "aside")])]


def _formula(weights: dict[str, float]) -> str:
    names = (name if re.fullmatch(r"[A-Za-z_]\w*", name) else '"' + name.replace('"', '""') + '"' for name in weights)
    return " + ".join(f"{weight:.4g} * {name}" for name, weight in zip(names, weights.values(), strict=True)).replace(
        "+ -", "- "
    )

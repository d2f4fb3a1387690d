"""The sections about running tests: their decisions, the blend behind those, and how past forecasts fared."""

from cmma.common.text import count, in_prose
from cmma.report.blocks import Block, Bullets, Figures, Section, Table, Text
from cmma.report.figures.forecasts import beside_the_kpi
from cmma.result.forecasts import Guardrail
from cmma.result.model import Experiment, Result
from cmma.result.numbers import number, percent
from cmma.result.wording import (
    PEEKING,
    as_share,
    by_urgency,
    decision_counts,
    forecast_header,
    forecast_of,
    forecast_remarks,
    forecast_rows,
    in_kpi_terms,
)

_LISTED = 30


def forecasts(result: Result) -> Section:
    if not result.forecasts:
        text = "No test is running. A test gets a forecast while its `end` in an experiments source is after today."
        if any(result.provenance.config.get(key) for key in ("since", "until")):
            text = "No running test lies within this run's dates, which `since` and `until` set."
        return Section("forecasts", "Running tests", [Text(text)])
    blocks: list[Block] = [
        Text(decision_counts(result.forecasts)),
        _decisions(result),
        Bullets(forecast_remarks(result)),
        *(Text(warning, "alert") for warning in result.forecast_warnings),
    ]
    if figure := beside_the_kpi(result):
        blocks.append(Figures([figure]))
    blocks.append(
        Text(
            f"A forecast blends the measured {in_prose(result.kpi)} with the candidates, as past tests suggest. It "
            f"predicts, and does not claim a cause: a bystander may carry weight in it. {PEEKING}",
            "aside",
        )
    )
    return Section("forecasts", "Running tests", blocks)


def _decisions(result: Result) -> Table:
    tests = by_urgency(result.forecasts)
    about = [result.experiments.get(test.experiment or "", Experiment()) for test in tests]
    (trial, decision, *figures), header = zip(*forecast_rows(result), strict=True), forecast_header(result)
    words = {
        "Trial": trial,
        "Decision": decision,
        "Age": [count(own.age, "day") if own.age else "–" for own in about],
        "Ends": [str(own.end or "–") for own in about],
        "Guardrails": ["; ".join(map(_standing, test.guardrails)) or "–" for test in tests],
    }
    words = {title: cells for title, cells in words.items() if set(cells) != {"–"}}
    return Table.of(words | dict(zip(header[2:], figures, strict=True)), left=len(words))


def _standing(guardrail: Guardrail) -> str:
    status = {"holds": "holds", "open": "is not yet clear", "broken": "is broken", "missing": "is not measured"}
    return f"{in_prose(guardrail.metric)} {status[guardrail.status]}"


def guardrails(result: Result) -> list[Section]:
    """One section, or none unless a running test has been held to a guardrail."""
    rows = [
        [
            forecast.trial,
            guardrail.metric,
            guardrail.status + (", as forecast" if guardrail.is_forecast else ""),
            as_share(guardrail.harm),
            percent(guardrail.margin, 3) + (" either way" if guardrail.is_two_sided else ""),
        ]
        for forecast in by_urgency(result.forecasts)
        for guardrail in forecast.guardrails
    ]
    aside = (
        "A guardrail holds when its whole 95% interval lies within the most to accept, and is broken when the whole "
        "interval lies beyond. A figure below zero means that it got better."
    )
    table = Table(["Trial", "Guardrail", "Status", "Worse by", "Most to accept"], rows, "lllrr")
    return [Section("guardrails", "Guardrails", [table, Text(aside, "aside")])] if rows else []


def hindsight(result: Result) -> list[Section]:
    """One section, or none unless past tests have snapshots."""
    if not (result.blend and (ages := result.blend.hindsight)):
        return []

    def share(part: int, whole: int) -> str:
        return f"{part / whole:.0%} of {whole:,}" if whole else "–"

    rows = [
        [
            f"Day {at_age.age:.3g}",
            *(f"{figure:,}" for figure in (at_age.trials, at_age.shipped, at_age.stopped)),
            share(at_age.settled_early, at_age.settled),
            share(at_age.reversed, at_age.shipped + at_age.stopped),
        ]
        for at_age in ages
    ]
    header = ["After", "Trials", "Would ship", "Would stop", "Final calls already made", "Calls that turned"]
    aside = (
        "Each row decides the replay's trials on their snapshots at that age, without guardrails. A call turned if the "
        "trial's final forecast has the other sign. Final results include the early units, which flatters both figures."
    )
    return [
        Section("hindsight", "How early tests can be called", [Table(header, rows, "lrrrrr"), Text(aside, "aside")])
    ]


def blend(result: Result) -> list[Section]:
    """One section, or none for a result without a blend."""
    if result.blend is None:
        return []
    kpi, sizes, level = in_prose(result.kpi), result.blend.weights, abs(result.baselines.get(result.kpi, 0))
    if not result.blend.fits[-1].is_linked:
        text = f"Past tests show no clear link from the candidates to {kpi}, so forecasts rest mostly on {kpi}."
        return [Section("blend", "The blend", [Text(text)])]
    rows = [
        [
            f"Standard error of {kpi}",
            *(percent(precision.kpi_se / level) if level else number(precision.kpi_se, 2) for precision in sizes),
        ],
        [f"Traffic that {kpi} alone would need", *(f"{number(precision.traffic, 2)} ×" for precision in sizes)],
    ]
    blocks: list[Block] = [
        Text(
            f"Large tests lean on {kpi} itself, and small ones on the candidates. No fixed formula gives the same "
            "decisions, as they depend on each test's size, age and guardrails. To decide a test elsewhere, pass its "
            "effects to Result.forecast."
        ),
        Table(["", *(f"{precision.size.capitalize()} test" for precision in sizes)], rows, "lrrr"),
    ]
    return [Section("blend", "The blend", blocks)]


def track_record(result: Result) -> list[Section]:
    """One section, or none until a test that was forecast has ended."""
    if not (ended := [track for track in result.track_record if track.final]):
        return []
    judged = [track.agrees for track in ended if track.agrees is not None]
    rows = [
        [
            track.forecast.trial,
            f"{track.made}, {track.forecast.decision}",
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

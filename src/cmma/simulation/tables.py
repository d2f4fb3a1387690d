"""The study's results as tables, beside the paper's figures and our targets."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cmma.report.blocks import Section, Table, Text
from cmma.simulation import published
from cmma.simulation.scenarios import GROUPS
from cmma.simulation.scenarios.clean import CURVES, UNITS, paper_name
from cmma.simulation.scenarios.measures import Mean, Statistic, Target
from cmma.simulation.scenarios.rough import RIVALS
from cmma.simulation.scenarios.store import CALIBRATION_EDGES, SURE_CAUSES
from cmma.simulation.study import Outcomes, Study
from cmma.stats.lift import elasticity

_ESTIMATORS = {"liml": "LIML", "paper": "CMMA", "2sls": "Full-sample 2SLS", "sobel": "Sobel", "lsem": "LSEM"}
_COLUMNS = ["Estimator", "N", "Bias", "Published", "Coverage", "Published"]
_BETAS = ("β₁", "β₂", "β₃")
# In Monte Carlo errors of the difference. Of some 70 comparisons, about 3 would pass 2 by chance.
_FAR = 3


def study_sections(study: Study) -> list[Section]:
    return [
        _table_1(study),
        _table_2(study),
        _table_3(study),
        _elasticities(),
        _targets(study, "targets", "Targets for the corrected estimator"),
        _rough(study),
        _race(study),
        _targets(study, "drivers", "Targets for drivers"),
        _calibration(study),
        _targets(study, "routes", "Targets for funnels, followers and areas"),
        _targets(study, "forecasts", "Targets for forecasts"),
        _targets(study, "decisions", "Targets for decisions"),
        _targets(study, "impact", "Targets for impact"),
        _targets(study, "replay", "Targets for the replay"),
        _targets(study, "next-steps", "Targets for next steps"),
    ]


def differs(outcomes: Outcomes, statistic: str | Mean, theirs: float) -> bool:
    """Whether a published figure is further from ours than both studies' errors and its rounding explain."""
    ours, error = outcomes.mean(statistic)
    count = outcomes.values(statistic).count()
    spread = error * math.sqrt(count)
    if isinstance(statistic, str):
        pooled = (ours * count + theirs * published.REPLICATES) / (count + published.REPLICATES)
        spread = math.sqrt(pooled * (1 - pooled))
    return bool(abs(ours - theirs) > _FAR * spread * math.sqrt(1 / count + 1 / published.REPLICATES) + 0.0005)


def _show(statistic: Statistic, value: float, digits: int = 1) -> str:
    text = f"{value:.{digits}%}" if isinstance(statistic, str) else f"{round(value, 3) + 0.0:.3f}"
    return text.replace("-", "−")


def _ours(outcomes: Outcomes, statistic: Statistic) -> str:
    value, error = outcomes.mean(statistic)
    return "–" if math.isnan(error) else f"{_show(statistic, value)} ± {_show(statistic, error).rstrip('%')}"


def _beside(outcomes: Outcomes, statistic: str | Mean, theirs: float) -> list[str]:
    mark = " †" if differs(outcomes, statistic, theirs) else ""
    return [_ours(outcomes, statistic), _show(statistic, theirs, 0) + mark]


def _paper_rows(study: Study, violation: str, name: str, figures: Sequence[tuple[float, float]]) -> Iterator[list[str]]:
    """An estimator's bias and coverage at each size, beside the published `figures`."""
    for units, (bias, coverage) in zip(UNITS, figures, strict=True):
        outcomes = study.outcomes[paper_name(units, violation)]
        cells = [*_beside(outcomes, Mean(f"{name} bias"), bias), *_beside(outcomes, f"{name} coverage", coverage)]
        yield [_ESTIMATORS[name], f"{units:,}", *cells]


def _corrected_rows(study: Study, violation: str) -> Iterator[list[str]]:
    for units in UNITS:
        outcomes = study.outcomes[paper_name(units, violation)]
        bias, coverage = _ours(outcomes, Mean("corrected bias")), _ours(outcomes, "corrected coverage")
        if (refused := outcomes.mean("refused")[0]) > 0.5:
            bias, coverage = f"refused in {refused:.1%}", "–"
        yield ["Corrected", f"{units:,}", bias, "", coverage, ""]


def _table_1(study: Study) -> Section:
    rows = [row for name, figures in published.TABLE_1.items() for row in _paper_rows(study, "None", name, figures)]
    rows += _corrected_rows(study, "None")
    note = Text(
        f"Simulated: {study.replicates:,} replicates, seed {study.seed}. N is the units in a trial, and ± one "
        f"Monte Carlo standard error. A † marks a published figure over {_FAR} errors of the difference from ours."
    )
    return Section("table-1", "Table 1: finite-sample performance", [note, Table(_COLUMNS, rows, "lrrrrr")])


def _table_2(study: Study) -> Section:
    rows = [
        [violation, *row]
        for violation, figures in published.TABLE_2.items()
        for row in (*_paper_rows(study, violation, "paper", figures), *_corrected_rows(study, violation))
    ]
    return Section("table-2", "Table 2: violated assumptions", [Table(["Violation", *_COLUMNS], rows, "llrrrrr")])


def _table_3(study: Study) -> Section:
    rows = []
    for curve in CURVES:
        outcomes, (rejections, coefficients) = study.outcomes[f"the curve {curve}"], published.TABLE_3[curve]
        for first, share in zip((3, 2, 1), rejections, strict=True):
            cells = [*_beside(outcomes, f"paper rejects {first}", share), _ours(outcomes, f"corrected rejects {first}")]
            rows.append([curve, f"rejects {' = '.join(_BETAS[first - 1 :])} = 0", *cells])
        for power, value in enumerate(coefficients, 1):
            paper, corrected = Mean(f"paper coef {power}"), Mean(f"corrected coef {power}")
            rows.append(
                [curve, f"mean {_BETAS[power - 1]}", *_beside(outcomes, paper, value), _ours(outcomes, corrected)]
            )
    table = Table(["Curve", "Figure", "CMMA", "Published", "Corrected"], rows, "llrrr")
    return Section("table-3", "Table 3: choosing the degree", [table])


def _elasticities() -> Section:
    rows = [
        [name, f"{level:.5f}", f"{float(elasticity(coef, level)):.2%}", f"{theirs:.2%}"]
        for name, (coef, level, theirs) in published.APPLICATION.items()
    ]
    table = Table(["Metric", "Level", "From the appendix's coefficients", "Published"], rows, "lrrr")
    return Section("elasticities", "The paper's elasticities", [table])


def _targets(study: Study, key: str, title: str) -> Section:
    rows = [
        [scenario.name.removeprefix(f"{key}: "), target.label, *_against(study.outcomes[scenario.name], target)]
        for scenario in GROUPS[key]
        for target in scenario.targets
    ]
    table = Table(["Simulated archive", "Measure", "Result", "Target", "Met"], rows, "llrrl")
    return Section(key, title, [table])


def _rough(study: Study) -> Section:
    rows = []
    for scenario in GROUPS["rough"]:
        outcomes = study.outcomes[scenario.name]
        for target in scenario.targets:
            before = _show(target.statistic, outcomes.mean(target.unscreened)[0], 0) if target.unscreened else ""
            name = scenario.name if target is scenario.targets[0] else ""
            rows.append([name, target.label, before, *_against(outcomes, target)])
    table = Table(["Simulated archive", "Measure", "Unscreened", "Result", "Target", "Met"], rows, "llrrrl")
    return Section("rough", "Targets on rough archives", [table])


def _race(study: Study) -> Section:
    rows = [
        [
            scenario.name,
            *(f"{100 * outcomes.mean(f'{name} squared error')[0] ** 0.5:.2f}" for name in ("lift", *RIVALS)),
        ]
        for scenario in GROUPS["rough"]
        if "RAPS squared error" in (outcomes := study.outcomes[scenario.name]).frame
    ]
    note = Text("The lift's RMSE, in percentage points. Each rival is told the cause and the right scale; cmma is not.")
    return Section(
        "race", "Against published estimators", [note, Table(["Simulated archive", "cmma", *RIVALS], rows, "lrrrr")]
    )


def _calibration(study: Study) -> Section:
    rows, share = [], math.nan
    for index, (low, high) in enumerate(pairwise(CALIBRATION_EDGES)):
        count, causes, chance = (
            sum(study.outcomes[scenario.name].values(f"bin {index} {key}").sum() for scenario in GROUPS["drivers"])
            for key in ("candidates", "causes", "probability")
        )
        if count:
            share = causes / count
            rows.append([f"{low:g} to {high:g}", f"{count:,.0f}", f"{chance / count:.1%}", f"{share:.1%}"])
    note = Text(
        f"These are all candidates in the table of drivers. Of those over {CALIBRATION_EDGES[-2]:g}, at least "
        f"{SURE_CAUSES:.0%} should be causes: {'met' if share >= SURE_CAUSES else 'NOT MET'}."
    )
    table = Table(["Probability", "Candidates", "Mean probability", "Share that are causes"], rows, "lrrr")
    return Section("calibration", "Calibration", [note, table])


def _against(outcomes: Outcomes, target: Target) -> list[str]:
    if math.isinf(target.low) and math.isinf(target.high):
        return [_ours(outcomes, target.statistic), "none", ""]
    met = target.low <= outcomes.mean(target.statistic)[0] <= target.high
    return [_ours(outcomes, target.statistic), _bounds(target), "yes" if met else "NO"]


def _bounds(target: Target) -> str:
    low, high = (_show(target.statistic, end, 0) for end in (target.low, target.high))
    return f"≤ {high}" if math.isinf(target.low) else f"≥ {low}" if math.isinf(target.high) else f"{low} to {high}"

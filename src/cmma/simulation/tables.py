"""The study's results as tables, beside the paper's figures and our targets."""

import math
from itertools import pairwise

from cmma.report.blocks import Section, Table, Text
from cmma.simulation import published
from cmma.simulation.scenarios.ages import AGE_SCENARIOS
from cmma.simulation.scenarios.clean import CLEAN_SCENARIOS, CURVES, UNITS, paper_name
from cmma.simulation.scenarios.derived import DERIVED_SCENARIOS
from cmma.simulation.scenarios.forecasts import FORECAST_SCENARIOS
from cmma.simulation.scenarios.impact import IMPACT_SCENARIOS
from cmma.simulation.scenarios.measures import Scenario, Target
from cmma.simulation.scenarios.next_steps import NEXT_STEP_SCENARIOS
from cmma.simulation.scenarios.rough import RIVALS, ROUGH_SCENARIOS
from cmma.simulation.scenarios.store import CALIBRATION_EDGES, STORE_SCENARIOS, SURE_CAUSES
from cmma.simulation.study import Outcomes, Study
from cmma.stats.lift import elasticity

_ESTIMATORS = {"liml": "LIML", "paper": "CMMA", "2sls": "Full-sample 2SLS", "sobel": "Sobel", "lsem": "LSEM"}
_COLUMNS = ["N", "Bias", "Published", "Coverage", "Published"]
# In Monte Carlo errors of the difference. Of some 70 comparisons, about 3 would pass 2 by chance.
_FAR = 3


def study_sections(study: Study) -> list[Section]:
    return [
        _table_1(study),
        _table_2(study),
        _table_3(study),
        _elasticities(),
        _targets(study, "targets", "Targets for the corrected estimator", [*CLEAN_SCENARIOS, *DERIVED_SCENARIOS]),
        _rough(study),
        _race(study),
        _targets(study, "drivers", "Targets for drivers", list(STORE_SCENARIOS)),
        _calibration(study),
        _targets(study, "forecasts", "Targets for forecasts", list(FORECAST_SCENARIOS)),
        _targets(study, "decisions", "Targets for decisions", list(AGE_SCENARIOS)),
        _targets(study, "impact", "Targets for impact", list(IMPACT_SCENARIOS)),
        _targets(study, "next-steps", "Targets for next steps", list(NEXT_STEP_SCENARIOS)),
    ]


def differs(outcomes: Outcomes, measure: str, theirs: float) -> bool:
    """Whether a published figure is further from ours than both studies' errors and its rounding explain."""
    ours, error = outcomes.mean(measure)
    count = outcomes.frame[measure].count()
    spread = error * math.sqrt(count)
    if _is_share(measure):
        pooled = (ours * count + theirs * published.REPLICATES) / (count + published.REPLICATES)
        spread = math.sqrt(pooled * (1 - pooled))
    return bool(abs(ours - theirs) > _FAR * spread * math.sqrt(1 / count + 1 / published.REPLICATES) + 0.0005)


def _is_share(measure: str) -> bool:
    return not any(word in measure for word in ("bias", "coef", "ratio"))


def _show(measure: str, value: float, digits: int = 1) -> str:
    text = f"{value:.{digits}%}" if _is_share(measure) else f"{round(value, 3) + 0.0:.3f}"
    return text.replace("-", "−")


def _ours(outcomes: Outcomes, measure: str) -> str:
    value, error = outcomes.mean(measure)
    return "–" if math.isnan(error) else f"{_show(measure, value)} ± {_show(measure, error).rstrip('%')}"


def _beside(outcomes: Outcomes, measure: str, theirs: float) -> list[str]:
    mark = " †" if differs(outcomes, measure, theirs) else ""
    return [_ours(outcomes, measure), _show(measure, theirs, 0) + mark]


def _paper_row(outcomes: Outcomes, units: int, name: str, figures: tuple[float, float]) -> list[str]:
    return [
        f"{units:,}",
        *_beside(outcomes, f"{name} bias", figures[0]),
        *_beside(outcomes, f"{name} coverage", figures[1]),
    ]


def _corrected_row(outcomes: Outcomes, units: int) -> list[str]:
    if (refused := outcomes.mean("refused")[0]) > 0.5:
        return [f"{units:,}", f"refused in {refused:.1%}", "", "–", ""]
    return [f"{units:,}", _ours(outcomes, "corrected bias"), "", _ours(outcomes, "corrected coverage"), ""]


def _table_1(study: Study) -> Section:
    by_size = [(units, study.outcomes[paper_name(units, "None")]) for units in UNITS]
    rows = [
        [label, *_paper_row(outcomes, units, name, figures)]
        for name, label in _ESTIMATORS.items()
        for (units, outcomes), figures in zip(by_size, published.TABLE_1[name], strict=True)
    ]
    rows += [["Corrected", *_corrected_row(outcomes, units)] for units, outcomes in by_size]
    note = Text(
        f"Simulated: {study.replicates:,} replicates, seed {study.seed}. N is the units in a trial, and ± one "
        f"Monte Carlo standard error. A † marks a published figure over {_FAR} errors of the difference from ours."
    )
    return Section(
        "table-1",
        "Table 1: finite-sample performance",
        [note, Table(["Estimator", *_COLUMNS], rows, "lrrrrr")],
    )


def _table_2(study: Study) -> Section:
    rows = []
    for violation, by_size in published.TABLE_2.items():
        outcomes = [study.outcomes[paper_name(units, violation)] for units in UNITS]
        rows += [
            [violation, "CMMA", *_paper_row(o, n, "paper", f)] for o, n, f in zip(outcomes, UNITS, by_size, strict=True)
        ]
        rows += [[violation, "Corrected", *_corrected_row(o, n)] for o, n in zip(outcomes, UNITS, strict=True)]
    return Section(
        "table-2",
        "Table 2: violated assumptions",
        [Table(["Violation", "Estimator", *_COLUMNS], rows, "llrrrrr")],
    )


def _table_3(study: Study) -> Section:
    rows = []
    for curve in CURVES:
        outcomes, (rejections, coefficients) = study.outcomes[f"the curve {curve}"], published.TABLE_3[curve]
        figures = [
            (f"rejects {' = '.join('β' + p for p in '₁₂₃'[first - 1 :])} = 0", f"rejects {first}", share)
            for first, share in zip((3, 2, 1), rejections, strict=True)
        ]
        figures += [(f"mean β{'₁₂₃'[index]}", f"coef {index + 1}", value) for index, value in enumerate(coefficients)]
        for label, measure, theirs in figures:
            rows.append(
                [
                    curve,
                    label,
                    *_beside(outcomes, f"paper {measure}", theirs),
                    _ours(outcomes, f"corrected {measure}"),
                ]
            )
    return Section(
        "table-3",
        "Table 3: choosing the degree",
        [Table(["Curve", "Figure", "CMMA", "Published", "Corrected"], rows, "llrrr")],
    )


def _elasticities() -> Section:
    rows = [
        [name, f"{level:.5f}", f"{float(elasticity(coef, level)):.2%}", f"{theirs:.2%}"]
        for name, (coef, level, theirs) in published.APPLICATION.items()
    ]
    table = Table(["Metric", "Level", "From the appendix's coefficients", "Published"], rows, "lrrr")
    return Section("elasticities", "The paper's elasticities", [table])


def _targets(study: Study, key: str, title: str, scenarios: list[Scenario]) -> Section:
    rows = [
        [
            scenario.name.removeprefix(key.replace("-", " ") + ": "),
            target.label,
            *_against(study.outcomes[scenario.name], target),
        ]
        for scenario in scenarios
        for target in scenario.targets
    ]
    table = Table(["Simulated archive", "Measure", "Result", "Target", "Met"], rows, "llrrl")
    return Section(key, title, [table])


def _rough(study: Study) -> Section:
    rows = []
    for scenario in ROUGH_SCENARIOS:
        outcomes = study.outcomes[scenario.name]
        for target in scenario.targets:
            before = _show(target.measure, outcomes.mean(target.unscreened)[0], 0) if target.unscreened else ""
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
        for scenario in ROUGH_SCENARIOS
        if "RAPS squared error" in (outcomes := study.outcomes[scenario.name]).frame
    ]
    note = Text("The lift's RMSE, in percentage points. Each rival is told the cause and the right scale; cmma is not.")
    return Section(
        "race", "Against published estimators", [note, Table(["Simulated archive", "cmma", *RIVALS], rows, "lrrrr")]
    )


def _calibration(study: Study) -> Section:
    rows, share = [], math.nan
    for place, (low, high) in enumerate(pairwise(CALIBRATION_EDGES)):
        count, causes, chance = (
            sum(study.outcomes[scenario.name].total(f"bin {place} {key}") for scenario in STORE_SCENARIOS)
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
        return [_ours(outcomes, target.measure), "none", ""]
    met = target.low <= outcomes.mean(target.measure)[0] <= target.high
    return [_ours(outcomes, target.measure), _bounds(target), "yes" if met else "NO"]


def _bounds(target: Target) -> str:
    low, high = (_show(target.measure, end, 0) for end in (target.low, target.high))
    return f"≤ {high}" if math.isinf(target.low) else f"≥ {low}" if math.isinf(target.high) else f"{low} to {high}"

"""One candidate's section: its figures, its fits and the evidence."""

import hashlib
import re
from collections.abc import Iterator

from cmma.common.terms import powers
from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Figure, Figures, Heading, Section, Table, Text
from cmma.report.figures import plots
from cmma.report.figures.points import TrialPoints
from cmma.result.candidates import Candidate, FitSummary
from cmma.result.model import Result
from cmma.result.numbers import chance, p_value, percent, rounded, with_interval
from cmma.stats.evidence.proxy import Backtest
from cmma.stats.evidence.sensitivity import Sensitivity
from cmma.stats.parts import Quantity

_ESTIMATORS = {"2sls": "full-sample 2SLS", "liml": "LIML", "sobel": "Sobel", "lsem": "LSEM"}
_MOST_DIRECT_EFFECTS = 20


def candidate_key(name: str) -> str:
    """Lower-case letters, digits and dashes. A name that had to change gets a digest, so that keys stay distinct."""
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
    if slug == name:
        return f"candidate-{slug}"
    return f"candidate-{slug}--{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def candidate_section(result: Result, name: str, trials: TrialPoints, scatter: Figure | None) -> Section:
    candidate = result.candidates[name]
    blocks: list[Block] = [Text(" ".join(_standing(result, name)))]
    if result.slopes and candidate.responses and len(result.candidates) > 1:
        aside = f"What follows is of {in_prose(name)} fitted alone. Its outcome comes from fitting all together."
        blocks.append(Text(aside, "aside"))
    blocks += _pictures(result, name, trials, scatter)
    evidence = candidate.evidence
    if evidence.direct_effects:
        blocks += _direct_effects(result, name)
    blocks += _influence(candidate)
    blocks += _sensitivity(name, candidate, evidence.sensitivity) if evidence.sensitivity else []
    blocks += _backtest(result, name, evidence.backtest) if evidence.backtest else []
    return Section(candidate_key(name), f"Candidate: {name}", blocks)


def _standing(result: Result, name: str) -> Iterator[str]:
    candidate = result.candidates[name]
    yield candidate.explanation
    if candidate.probability is not None:
        yield f"The chance that it is a direct cause is {chance(candidate.probability)}."
    if candidate.lift_held_fixed and candidate.held_fixed:
        others = listing(map(in_prose, candidate.held_fixed), 5)
        yield f"With {others} held fixed, its lift is {with_interval(candidate.lift_held_fixed, percent=True)}."
    if candidate.route == "direct" and candidate.through and candidate.total_lift:
        later = listing(map(in_prose, candidate.through), 5)
        yield f"If it brings {later} along, its total lift is {with_interval(candidate.total_lift, percent=True)}."
    if candidate.lift:
        yield f"Fitted alone, its lift is {with_interval(candidate.lift, percent=True)}."
    elif candidate.responses:
        yield f"Fitted alone, it has no lift: {candidate.lift_reason}."
    yield f"From {count(candidate.trials, 'trial')} in {count(candidate.experiments, 'experiment')}."


def _pictures(result: Result, name: str, trials: TrialPoints, scatter: Figure | None) -> list[Block]:
    drawn = (
        plots.dose_response(result, name),
        plots.elasticity_curve(result, name),
        scatter,
        plots.spread(name, trials.of(name), trials.covariate, as_share=name in result.levels),
    )
    return [Figures(figures)] if (figures := [figure for figure in drawn if figure]) else []


def paper_fits(name: str, candidate: Candidate) -> list[Block]:
    fits = [candidate.corrected, candidate.paper]
    reasons = (
        ("corrected fit", candidate.corrected_reason),
        ("fit by the paper's method", candidate.paper_reason),
    )
    missing = [
        Text(f"There is no {which} for {in_prose(name)}: {reason}.", "aside") for which, reason in reasons if reason
    ]
    if not any(fits):
        return [*missing]

    def coefficient(fit: FitSummary | None, index: int) -> str:
        if fit is None or index >= fit.degree:
            return "–"
        return with_interval(Quantity(estimate=fit.coef[index], ci=fit.ci[index]))

    degree = max(fit.degree for fit in fits if fit)
    rows = [[term, *(coefficient(fit, index) for fit in fits)] for index, term in enumerate(powers(name, degree))]
    if degree > 1:
        rows.append(["as a straight line", *(with_interval(fit.linear) if fit else "–" for fit in fits)])
    tests = [{tuple(test.powers): test.p_value for test in fit.wald} if fit else {} for fit in fits]
    for tested in dict.fromkeys(key for p_values in tests[::-1] for key in p_values):
        hypothesis = " = ".join(f"β{'₁₂₃'[power - 1]}" for power in tested)
        rows.append([f"Wald p, {hypothesis} = 0", *(p_value(p_values.get(tested)) for p_values in tests)])
    blocks: list[Block] = [
        Heading(f"Coefficients of {in_prose(name)}"),
        Table(["Term", "Corrected", "Paper's"], rows, "lrr"),
        Text("The paper's fit is of all validated trials, as absolute differences.", "aside"),
        *missing,
    ]
    if candidate.comparison:
        slopes = "; ".join(f"{_ESTIMATORS[key]} {with_interval(value)}" for key, value in candidate.comparison.items())
        blocks.append(Text(f"Slopes by the paper's comparison estimators: {slopes}.", "aside"))
    return blocks


def _direct_effects(result: Result, name: str) -> list[Block]:
    rows = [[term, with_interval(value)] for term, value in result.candidates[name].evidence.direct_effects.items()]
    aside = f"What experiments do to {in_prose(result.kpi)} other than through {in_prose(name)}."
    if result.covariates:
        aside += " The intercept is for the level that is not listed, and for the median of a number."
    if len(rows) > _MOST_DIRECT_EFFECTS:
        aside += f" {len(rows) - _MOST_DIRECT_EFFECTS} more are in result.json."
    return [
        Heading("Direct effects"),
        Table(["Covariate", f"Effect on {in_prose(result.kpi)}"], rows[:_MOST_DIRECT_EFFECTS], "lr"),
        Text(aside, "aside"),
    ]


def _influence(candidate: Candidate) -> list[Block]:
    fit = candidate.corrected or candidate.paper
    whole = candidate.lift or (fit and fit.linear)
    if not (candidate.evidence.influence and whole):
        return []

    def shown(value: float) -> str:
        # One digit more than the interval supports, or the shifts would not show.
        margin = (whole.ci[1] - whole.ci[0]) / 20
        return rounded(Quantity(estimate=value, ci=(value - margin, value + margin)), percent=bool(candidate.lift))[0]

    rows = [[influence.experiment, shown(influence.without)] for influence in candidate.evidence.influence]
    header = ["Left out", "Lift alone" if candidate.lift else "Slope"]
    return [
        Heading("Most influential experiments"),
        Table(header, [["none", shown(whole.estimate)], *rows], "lr"),
    ]


def _sensitivity(name: str, candidate: Candidate, sensitivity: Sensitivity) -> list[Block]:
    blocks: list[Block] = [Heading("Sensitivity to the key assumption")]
    if sensitivity.erasing_correlation_for_significance > 0:
        blocks.append(
            Text(
                f"If direct effects correlated {sensitivity.erasing_correlation:.2f} with effects on {in_prose(name)}, "
                f"the true slope would be zero; at {sensitivity.erasing_correlation_for_significance:.2f} "
                "it might no longer be significant."
            )
        )
    else:
        blocks.append(Text("Its slope is not significant even where the assumption holds."))
    if sensitivity.refits:
        rows = [
            [
                listing(refit.dropped),
                with_interval(refit.value, percent=bool(candidate.lift)) if refit.value else "can't be fitted",
            ]
            for refit in sensitivity.refits
        ]
        blocks.append(Table(["Covariates dropped", "Lift alone" if candidate.lift else "Slope"], rows, "lr"))
    for by in sensitivity.agreement:
        rows = [
            [stratum.level, f"{stratum.trials:,}", with_interval(stratum.slope) if stratum.slope else "too little data"]
            for stratum in by.levels
        ]
        blocks.append(Table([f"Within {by.covariate}", "Trials", "Slope"], rows, "lrr"))
        if by.p_value is not None:
            blocks.append(Text(f"The test that these slopes agree gives a p-value of {p_value(by.p_value)}.", "aside"))
    return blocks


def _gain(result: Result, value: Quantity) -> str:
    level = abs(result.baselines.get(result.kpi, 0))
    return with_interval(value, percent=bool(level), scale=1 / (level or 1))


def _backtest(result: Result, name: str, backtest: Backtest) -> list[Block]:
    skill = f"True effects on {in_prose(result.kpi)} vary too little to score predictions."
    if backtest.skill is not None:
        share = f"{backtest.skill:.0%}" if backtest.skill > 0 else "none"
        skill = f"In the trials of the replay, it predicts {share} of the variance in true effects on the KPI."
    rows = [
        [name, percent(backtest.shipped), _gain(result, backtest.gain)],
        [f"{in_prose(result.kpi)} itself", percent(backtest.shipped_on_kpi), _gain(result, backtest.gain_on_kpi)],
    ]
    return [
        Heading("Backtest"),
        Text(skill),
        Table(["Ship on a significant gain in", "Shipped", f"{in_prose(result.kpi)} gained per trial"], rows, "lrr"),
        Text(
            f"Shipping on {in_prose(name)} gains {_gain(result, backtest.gain_over_chance)} more than shipping as many "
            "like experiments at random. Noise shared with the KPI is taken out of every figure.",
            "aside",
        ),
    ]

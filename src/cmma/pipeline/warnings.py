"""What should temper the verdict, and what the reader has to vouch for."""

from collections.abc import Mapping

from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.common.text import count, in_prose, listing
from cmma.config import Config
from cmma.result.candidates import Candidate
from cmma.result.model import Stability
from cmma.result.numbers import number, percent
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.verdict.decision import Decision


def method_warnings(
    decision: Decision, candidates: Mapping[str, Candidate], stability: Stability | None, archive: Archive
) -> list[str]:
    """What about this data should temper the verdict."""
    warnings = []
    if archive.noiseless:
        warnings.append(
            f"The sources give no standard errors for {in_prose(archive.kpi)}, so cmma can't tell noise from real "
            "effects, and noise that two metrics share will look like causation. Supply standard errors before acting "
            "on the verdict."
        )
    elif len(archive.correlations) > 1:
        warnings.append(
            "The sources lack covariances, which say how much noise two metrics share, so cmma estimates that from the "
            "tests and is less sure. If you can, supply them, or a row for each user."
        )
    elif archive.lacks_covariances:
        warnings.append(
            "Where the sources don't say how much noise two metrics share, cmma trusts the config's "
            f"noise_correlation = {archive.correlations[0]:g}. Check it against a test that has a row for each user."
        )
    exact = [name for name in archive.candidates if archive.rows(name).any() and not archive.has_noise(name)]
    if exact and not archive.noiseless:
        warnings.append(
            f"There is no standard error above 0 for {listing(map(in_prose, exact), 5)}, so "
            f"{'it is' if len(exact) == 1 else 'each is'} taken as exact. Any noise that such a candidate shares with "
            f"{in_prose(archive.kpi)} will look like causation, so supply its standard errors if it has any."
        )
    if (families := archive.family_number.max() + 1) < FEWEST_EXPERIMENTS:
        counted = count(families, "experiment") if archive.family is None else count(families, "family", "families")
        warnings.append(
            f"There are only {counted}; the method is meant for {FEWEST_EXPERIMENTS} or more. Add older tests if you "
            "have any."
        )
    if stability and stability.flips:
        names = listing((flip.experiment for flip in stability.flips), 3, "or")
        warnings.append(
            f"The verdict is fragile: it changes if {'experiment ' if archive.family is None else ''}{names} is left "
            "out. Check that those results are sound."
        )
    reach = {
        name: max(map(abs, candidate.effect_range)) / abs(archive.baselines[name])
        for name in decision.contenders
        if (candidate := candidates[name]).lift and candidate.effect_range
    }
    if short := [
        f"{in_prose(name)} by more than {percent(most)}" for name, most in reach.items() if most < IMPROVEMENT
    ]:
        moved = listing(short, 5, last="or")
        warnings.append(
            f"A {IMPROVEMENT:.0%} improvement is an extrapolation: no test behind the verdict moved {moved}. Plan with "
            "smaller changes."
        )
    for name in decision.contenders:
        sensitivity = candidates[name].evidence.sensitivity
        for by in sensitivity.agreement if sensitivity else ():
            if by.p_value is not None and by.p_value < ALPHA:
                warnings.append(
                    f"What {in_prose(name)} is worth differs by {by.covariate}, so check the figure for your own "
                    f"{by.covariate}."
                )
    return warnings


def assumptions(decision: Decision, candidates: Mapping[str, Candidate], archive: Archive) -> list[str]:
    """What the reader has to vouch for."""
    texts = [_assumption_3(decision, candidates, archive)]
    if decision.contenders:
        kpi, names = in_prose(archive.kpi), listing(map(in_prose, decision.contenders), 5, last="or")
        texts.append(
            f"Does {names} happen after {kpi}, as returns and reviews follow a sale? A consequence of {kpi} looks like "
            "a perfect cause, and no test can rule that out. If so, take it off the candidates."
        )
    return texts


def _assumption_3(decision: Decision, candidates: Mapping[str, Candidate], archive: Archive) -> str:
    """The paper's Assumption 3, and how much it matters here."""
    alike = f"among experiments of the same {listing(archive.covariates)}, " if archive.covariates else ""
    text = (
        f"No data can verify the key assumption: that {alike}what a change does to {in_prose(archive.kpi)} "
        "by other routes is unrelated to how far it moves the candidate."
    )
    # The erasing correlation is of the fit alone, which says little of a candidate that has another driver beside it.
    name = decision.contenders[0] if decision.contenders and len(decision.drivers) == 1 else None
    sensitivity = candidates[name].evidence.sensitivity if name else None
    if name and sensitivity and (erasing := sensitivity.erasing_correlation_for_significance) > 0:
        text += (
            f" On a scale from 0 to 1, a link of {erasing:.2f} between the two would put the benefit of "
            f"{in_prose(name)} in doubt. So would an unlisted cause that it merely follows."
        )
    if archive.covariates:
        return text
    return f"{text} To make it safer, list what describes a test, such as its team, under covariates."


def cap_statements(config: Config) -> list[str]:
    """For each cap, what it does to the figures, or that it does nothing."""
    return [
        f"Each unit's {metric} is capped at "
        + (f"each experiment's {cap.quantile} quantile" if cap.quantile else number(cap.value, 6))
        + ", so the figures are about the capped metric."
        if any(source.kind in ("units", "assignments") for source in config.sources)
        else f"The cap on {metric} has no effect: caps apply to unit rows and events, and no source has those."
        for metric, cap in config.caps.items()
        if metric in config.recipe.names
    ]

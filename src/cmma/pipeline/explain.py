"""The verdict and its caveats in plain words."""

from collections.abc import Collection, Mapping

from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.common.text import count, in_prose, listing
from cmma.config import Config
from cmma.result.model import Candidate, Stability
from cmma.result.numbers import number, p_value, percent, with_interval
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.contest import Decision, Standing

_COVARIANCES = "unit rows or the covariances between metrics"


def standing_in_words(standing: Standing, assessment: Assessment, kpi: str) -> str:
    rival = standing.by or ""
    if standing.doubt:
        return {
            "too_noisy": (
                f"It is too noisy to rank, but it moves along with {in_prose(rival)}, which may only follow it."
            ),
            "upstream": f"It may be the cause, with {in_prose(rival)} only following {in_prose(kpi)}.",
            "understated_noise": f"Its link to {in_prose(kpi)} could come from noise that the sources understate.",
        }[standing.doubt]
    return {
        "winner": "The north star.",
        "contender": "In the tie: the data don't rule it out.",
        "smaller_lift": f"Its lift is clearly smaller than that of {in_prose(rival)}.",
        "explained_away": f"It moves along with {in_prose(rival)}, which explains away its link to {in_prose(kpi)}.",
        "harmful": f"Improving it goes with a worse {in_prose(kpi)}. "
        "If lower is better for it, list it in lower_is_better.",
        "no_benefit": f"No clear benefit to {in_prose(kpi)}, allowing for the number of candidates tried.",
        "not_fitted": f"It can't be fitted: {assessment.reason}.",
        "not_relevant": f"It fails the relevance condition: {assessment.reason}.",
    }[standing.outcome]


def verdict_in_words(
    decision: Decision, candidates: Mapping[str, Candidate], archive: Archive, two_lifts: Collection[str]
) -> tuple[str, str]:
    """The headline, and the sentences that follow it. `two_lifts` are those whose lift differs when held fixed."""
    kpi, names = archive.kpi, listing(map(in_prose, decision.contenders))
    if decision.status == "winner":
        name = decision.contenders[0]
        headline, held = _winner(name, candidates[name], archive), candidates[name].lift_held_fixed
        if not (held and name in two_lifts):
            return headline, ""
        others = listing(map(in_prose, candidates[name].held_fixed), 3)
        return (
            f"{headline[:-1]}, or by {with_interval(held, percent=True)} with the other candidates held fixed.",
            f"The first figure holds if {in_prose(name)} itself drives what moves along with it, among {others}; the "
            "second if it does not. The data can't tell which.",
        )
    if decision.by_correlation:
        cases = "; ".join(
            f"at a correlation of {rho:g}, {_outcome(case)}" for rho, case in decision.by_correlation.items()
        )
        headline = (
            f"A tie between {names}."
            if len(decision.contenders) > 1
            else f"A tie: {names} may be the cause, or nothing may be."
        )
        return headline, (
            "The verdict depends on how the metrics' sampling errors correlate, which the sources don't give: "
            f"{cases}. To settle it, supply {_COVARIANCES}, or measure the correlation and set noise_correlation."
        )
    if decision.status == "tie":
        return f"A tie between {names}.", _tie(decision, candidates, archive)
    headline = f"No north star: the data don't show that any candidate improves {in_prose(kpi)}."
    if any(standing.doubt for standing in decision.standings.values()):
        return headline, (
            "There are signs that the noise is larger than the sources state, and that alone could "
            "produce the links seen."
        )
    if any(candidate.responses for candidate in candidates.values()):
        return (
            headline,
            "That is not proof that none does. More experiments, or larger moves in the candidates, would tell.",
        )
    return headline, (
        "No candidate could be ranked, for the reasons given with each. It takes enough experiments that move a "
        "candidate by clearly different amounts."
    )


def lost_candidates(why: Mapping[str, str], kpi: str) -> tuple[str, str]:
    """In place of "no north star", which would blame the metrics for a fault in the data."""
    headline = (
        f"No verdict on {listing(map(in_prose, why))}: all {'its' if len(why) == 1 else 'their'} trials were lost."
    )
    return headline, f"{next(iter(why.values()))} None of the other candidates shows a benefit to {in_prose(kpi)}."


def _winner(name: str, candidate: Candidate, archive: Archive) -> str:
    if candidate.lift:
        verb = "raises" if archive.sign(archive.kpi) > 0 else "lowers"
        how = "improving" if archive.sign(name) > 0 else "cutting"
        lift = with_interval(candidate.lift, percent=True)
        return f"Steer by {in_prose(name)}: {how} it {IMPROVEMENT:.0%} {verb} {in_prose(archive.kpi)} by {lift}."
    fit = candidate.corrected or candidate.paper
    assert fit is not None
    slope = with_interval(fit.linear)
    return f"Steer by {in_prose(name)}: one unit more of it changes {in_prose(archive.kpi)} by {slope}."


def _tie(decision: Decision, candidates: Mapping[str, Candidate], archive: Archive) -> str:
    sentences = [f"Each goes with a better {in_prose(archive.kpi)}, and the data can't say which is best."]
    doubted = {name: standing for name, standing in decision.standings.items() if standing.doubt}
    if doubted:
        sentences = []
    for name, standing in doubted.items():
        leader = in_prose(standing.by or "")
        if standing.doubt == "too_noisy":
            sentences.append(
                f"Experiments measure {in_prose(name)} too noisily to rank it, but it moves along with {leader}, "
                "which may only follow it."
            )
        else:
            sentences.append(
                f"It may be that {in_prose(name)} is the cause, and that {leader} only follows "
                f"{in_prose(archive.kpi)}. If {leader} happens after {in_prose(archive.kpi)}, take it off the "
                "candidates."
            )
    if decision.inseparable:
        sentences.append(f"Past experiments moved {listing(map(in_prose, decision.inseparable[0]))} as one.")
    if lacking := [name for name in decision.contenders if not (candidates[name].lift or name in doubted)]:
        sentences.append(
            f"Ranking them needs lifts, and for {in_prose(lacking[0])} {candidates[lacking[0]].lift_reason}."
        )
    sentences.append("Experiments that move one of them without the others would settle it.")
    if len(archive.correlations) > 1:
        sentences.append(f"Supplying {_COVARIANCES} would also narrow the intervals.")
    return " ".join(sentences)


def _outcome(decision: Decision) -> str:
    names = listing(map(in_prose, decision.contenders))
    return {
        "winner": f"{names} wins",
        "tie": f"{names} tie",
        "none": "nothing shows a benefit",
    }[decision.status]


def method_warnings(
    decision: Decision, candidates: Mapping[str, Candidate], stability: Stability | None, archive: Archive
) -> list[str]:
    """What about this data should temper the verdict."""
    warnings = []
    if archive.noiseless:
        warnings.append(
            "The sources give no standard errors, so the verdict rests on the paper's estimator, which mistakes "
            "shared sampling noise for causation, and the relevance condition is untested. Supply standard errors "
            "before acting on it."
        )
    elif len(archive.correlations) > 1:
        low, high = archive.correlations
        warnings.append(
            f"The sources lack covariances between metrics. Estimates assume a noise correlation of {low:g}, "
            f"intervals also allow for one of {high:g}, and a winner has to win at both."
        )
    elif archive.lacks_covariances:
        warnings.append(
            f"Where sources give no covariance, the noise correlation is {archive.correlations[0]:g}, as configured."
        )
    if (families := archive.family_number.max() + 1) < FEWEST_EXPERIMENTS:
        found = count(families, "experiment") if archive.family is None else count(families, "family", "families")
        warnings.append(f"There are only {found}; the method is meant for {FEWEST_EXPERIMENTS} or more.")
    if stability and stability.flips:
        names = listing((flip.experiment for flip in stability.flips), 3, "or")
        warnings.append(
            f"The verdict is fragile: it changes if {'experiment ' if archive.family is None else ''}{names} is left "
            "out."
        )
    reach = {
        name: max(map(abs, candidate.effect_range)) / abs(archive.baselines[name])
        for name in decision.contenders
        if (candidate := candidates[name]).lift and candidate.effect_range
    }
    if short := [
        f"{in_prose(name)} by more than {percent(most)}" for name, most in reach.items() if most < IMPROVEMENT
    ]:
        moved = listing(short, last="or")
        warnings.append(f"A {IMPROVEMENT:.0%} improvement is an extrapolation: no experiment in the fit moved {moved}.")
    for name in decision.contenders:
        sensitivity = candidates[name].evidence.sensitivity
        for by in sensitivity.agreement if sensitivity else ():
            if by.p_value is not None and by.p_value < ALPHA:
                shown = p_value(by.p_value)
                warnings.append(
                    f"The slope of {in_prose(name)} differs by {by.covariate} (p "
                    f"{shown if '<' in shown else '= ' + shown})."
                )
    return warnings


def assumptions(decision: Decision, candidates: Mapping[str, Candidate], archive: Archive) -> list[str]:
    """What the reader has to vouch for."""
    found = [_assumption_3(decision, candidates, archive)]
    if decision.contenders:
        kpi, names = in_prose(archive.kpi), listing(map(in_prose, decision.contenders), last="or")
        found.append(
            f"Does {names} happen after {kpi}, as returns and reviews follow a sale? A consequence of {kpi} looks like "
            "a perfect cause, and no test can rule that out. If so, take it off the candidates."
        )
    return found


def _assumption_3(decision: Decision, candidates: Mapping[str, Candidate], archive: Archive) -> str:
    """The paper's Assumption 3, and how much it matters here."""
    alike = f"among experiments of the same {listing(archive.covariates)}, " if archive.covariates else ""
    text = (
        f"No data can verify the key assumption: that {alike}what a change does to {in_prose(archive.kpi)} "
        "by other routes is unrelated to how far it moves the candidate."
    )
    if decision.contenders and (sensitivity := candidates[decision.contenders[0]].evidence.sensitivity):
        name = decision.contenders[0]
        if (erasing := sensitivity.erasing_correlation_for_significance) > 0:
            text += (
                f" A correlation of {erasing:.2f} between the two would put the benefit of {in_prose(name)} in doubt. "
                "So would an unlisted cause that it merely follows."
            )
    return text if archive.covariates else f"{text} Covariates, such as the team, would make it more plausible."


def cap_statements(config: Config) -> list[str]:
    return [
        f"In unit rows, {metric} is capped at "
        + (f"each experiment's {cap.quantile} quantile" if cap.quantile else number(cap.value, 6))
        + ", so the figures are about the capped metric."
        if any(source.kind == "units" for source in config.sources)
        else f"The cap on {metric} has no effect: caps apply to unit rows, and no source has them."
        for metric, cap in config.caps.items()
        if metric in config.recipe.names
    ]

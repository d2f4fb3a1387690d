"""What should temper the verdict, and what the reader has to vouch for."""

from collections.abc import Mapping, Sequence

from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.common.text import count, in_prose, listing
from cmma.result.notices.template import Template
from cmma.result.numbers import number, percent, with_interval
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.parts import Quantity


def verdict_in_words(status: str, contenders: Sequence[str]) -> str:
    names = listing(map(in_prose, contenders))
    return {"winner": f"steer by {names}", "tie": f"a tie ({names})", "none": "no north star"}[status]


def other_verdict(status: str, contenders: Sequence[str], lift: Mapping[str, object] | None) -> str:
    gain = f", for a gain of {with_interval(Quantity.model_validate(lift), percent=True)}" if lift else ""
    return verdict_in_words(status, contenders) + gain


def _discordant(trials: list[str], status: str, contenders: list[str], lift: Mapping[str, object] | None) -> str:
    verdict, is_one = other_verdict(status, contenders, lift), len(trials) == 1
    return (
        f"{count(len(trials), 'trial')} that the others don't predict {'is' if is_one else 'are'} set aside: "
        f"{listing(trials, 6)}. With {'it' if is_one else 'them'}, the verdict would be: {verdict}. Such a trial may "
        "be an outage, a logging change or a discount, so ask its owners what happened. If it was one of those, the "
        "verdict stands. If it was a sound test, a metric can be gamed, so look into that before you steer by it."
    )


def _lost(trials: int, kept: int, metric: str | None = None, candidates: int = 1) -> str:
    """`metric` is the one that lost the most, of so many `candidates`."""
    how = "lost to data faults"
    if metric:
        many = f"missing or lost for {candidates:,} candidates, most of all" if candidates > 1 else "lost"
        how = f"{many} for {in_prose(metric)}"
    return (
        f"Over a fifth of the trials are {how}: {trials - kept:,} of {count(trials, 'trial')} "
        f"({percent(1 - kept / trials)}). The rest may not be typical."
    )


def _taken_as_exact(kpi: str, metrics: list[str]) -> str:
    return (
        f"There is no standard error above 0 for {listing(map(in_prose, metrics), 5)}, so "
        f"{'it is' if len(metrics) == 1 else 'each is'} taken as exact. Any noise that such a candidate shares with "
        f"{in_prose(kpi)} will look like causation, so supply its standard errors if it has any."
    )


def _few_experiments(experiments: int, by_family: bool) -> str:
    counted = count(experiments, "family", "families") if by_family else count(experiments, "experiment")
    return (
        f"There are only {counted}; the method is meant for {FEWEST_EXPERIMENTS} or more. Add older tests if you "
        "have any."
    )


def _fragile(experiments: list[str], by_family: bool) -> str:
    names = ("" if by_family else "experiment ") + listing(experiments, 3, "or")
    return f"The verdict is fragile: it changes if {names} is left out. Check that those results are sound."


def _extrapolation(largest_moves: Mapping[str, float]) -> str:
    moves = (f"{in_prose(name)} by more than {percent(move)}" for name, move in largest_moves.items())
    return (
        f"A {IMPROVEMENT:.0%} improvement is an extrapolation: no test behind the verdict moved "
        f"{listing(moves, 5, last='or')}. Plan with smaller changes."
    )


def _capped(metric: str, quantile: float | None, value: float | None) -> str:
    cap = f"each experiment's {quantile} quantile" if quantile else number(value, 6)
    return f"Each unit's {metric} is capped at {cap}, so the figures are about the capped metric."


def _key_assumption(kpi: str, covariates: list[str], metric: str | None, erasing_correlation: float) -> str:
    """The paper's Assumption 3, and how much it matters to the leading `metric`."""
    alike = f"among experiments of the same {listing(covariates)}, " if covariates else ""
    text = (
        f"No data can verify the key assumption: that {alike}what a change does to {in_prose(kpi)} "
        "by other routes is unrelated to how far it moves the candidate."
    )
    if metric and erasing_correlation > 0:
        text += (
            f" On a scale from 0 to 1, a link of {erasing_correlation:.2f} between the two would put the benefit of "
            f"{in_prose(metric)} in doubt. So would an unlisted cause that it merely follows."
        )
    if covariates:
        return text
    return f"{text} To make it safer, list what describes a test, such as its team, under covariates."


def _may_follow_kpi(kpi: str, metrics: list[str]) -> str:
    return (
        f"Does {listing(map(in_prose, metrics), 5, last='or')} happen after {in_prose(kpi)}, as returns and reviews "
        f"follow a sale? A consequence of {in_prose(kpi)} looks like a perfect cause, and these tests can't rule that "
        "out. If so, take it off the candidates."
    )


TEMPLATES = {
    "trials_lost": Template(_lost, "alert"),
    "trials_discordant": Template(_discordant, "alert", "discordant"),
    "noise_understated": Template(
        "Trials scatter as if their noise had {factor:.1f} times the variance that the sources state, and cmma allows "
        "for that. Look for sessions counted as users, tests stopped early, or tests left out.",
        "prominent",
        "experiments",
    ),
    "only_significant_tests": Template(
        "The archive seems to hold only significant tests, which makes shared noise look like causation. cmma allows "
        "for that, but the gains may still be off. Add the flat tests too.",
        "prominent",
        "experiments",
    ),
    "no_standard_errors": Template(
        "The sources give no standard errors for {kpi:prose}, so cmma can't tell noise from real effects, and noise "
        "that two metrics share will look like causation. Supply standard errors before acting on the verdict.",
        "alert",
        "provenance",
    ),
    "no_covariances": Template(
        "The sources lack covariances, which say how much noise two metrics share, so cmma estimates that from the "
        "tests and is less sure. If you can, supply them, or a row for each user.",
        "prominent",
        "provenance",
    ),
    "noise_correlation_assumed": Template(
        "Where the sources don't say how much noise two metrics share, cmma trusts the config's noise_correlation = "
        "{correlation:g}. Check it against a test that has a row for each user.",
        "prominent",
        "provenance",
    ),
    "taken_as_exact": Template(_taken_as_exact, "prominent", "provenance"),
    "few_experiments": Template(_few_experiments, "prominent", "experiments"),
    "fragile_verdict": Template(_fragile, "prominent", "ranking"),
    "extrapolation": Template(_extrapolation, "prominent", "trials"),
    "funnel_contradicted": Template(
        "The funnel has {first:prose} before {second:prose}, but more tests moved the first without the second than "
        "logging changes would explain. cmma goes by the funnel, so check its order.",
        "alert",
        "ranking",
    ),
    "areas_differ": Template(
        "Plans use one average over all tests, though links differ by {covariate}. Check a plan against the verdict "
        "for its own {covariate}.",
        "prominent",
        "ranking",
    ),
    "slope_differs": Template(
        "What {metric:prose} is worth differs by {covariate}, so check the figure for your own {covariate}.",
        "prominent",
        "candidate",
    ),
    "experiments_vanished": Template(
        lambda experiments: (
            f"{count(len(experiments), 'experiment')} vanished from the sources since the last run: "
            f"{listing(experiments, 5)}. To keep such ones, set keep_vanished = true. That also "
            "brings back any that it kept before."
        ),
        "prominent",
        "changes",
    ),
    "experiments_kept": Template(
        lambda experiments: (
            f"{count(len(experiments), 'experiment')} kept from the warehouse after leaving the sources: "
            f"{listing(experiments, 5)}. Later changes to how sources are read don't reach them."
        ),
        "prominent",
        "changes",
    ),
    "capped": Template(_capped, "prominent", None),
    "cap_unused": Template(
        "The cap on {metric} has no effect: caps apply to unit rows and events, and no source has those.",
        "prominent",
        None,
    ),
    "only_winners": Template(
        "The archive seems to hold only winners. The correction learns from the tests that failed, so without them "
        "this total is still too high. Add the tests that were not shipped.",
        section="impact",
    ),
    "key_assumption": Template(_key_assumption, "assumption", "candidate"),
    "may_follow_kpi": Template(_may_follow_kpi, "assumption", None),
}

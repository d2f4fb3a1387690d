"""What validation may note."""

from collections.abc import Callable, Sequence
from typing import Any

from cmma.common import text
from cmma.result.notices.template import Rank, Template, some
from cmma.result.numbers import number, percent


def _of_trials(words: str | Callable[..., str], rank: Rank = "warning") -> Template:
    """A note that is made apart for the trials of each `status`."""

    def render(status: str, **values: Any) -> str:
        return ("Among the running tests: " if status == "running" else "") + Template(words).render(values)

    return Template(render, rank)


def _of_labels(words: str, rank: Rank = "warning") -> Template:
    """A note on some `labels`, each with the arm that it is another name of, if any."""

    def render(count: int, labels: Sequence[tuple[str, str | None]], **_: Any) -> str:
        shown = (f'"{label}" as "{arm}"' if arm else f'"{label}"' for label, arm in labels)
        return words.format(count=f"{count:,}", labels=text.listing(shown, 4))

    return Template(render, rank)


def _missing_pages(files: Sequence[str], fetched: int, total: int, **_: Any) -> str:
    return (
        f"The download is not complete: {some(files)} {'is one page' if len(files) == 1 else 'are pages'} with the "
        f"oldest {fetched:,} of {total or 'more'} results. Fetch the rest by raising `offset` until hasMore is false."
    )


def _adjusted(metric: str, adjuster: str, share: float, unadjusted: int, **_: Any) -> str:
    return (
        f"Adjusting {metric} by {adjuster} removes {percent(share)} of the variance of its effect in a typical trial."
    ) + (f" It stays unadjusted in {text.count(unadjusted, 'trial')} with no usable history." if unadjusted else "")


def _denominator_moves(metric: str, denominator: str, count: int, trials: int, **_: Any) -> str:
    return (
        f"Experiments move {text.in_prose(denominator)}, the denominator of {text.in_prose(metric)}: it changes "
        f"significantly in {count:,} of {text.count(trials, 'trial')}. The ratio can then rise because its denominator "
        "falls, while the KPI falls too. Look at the two parts before you steer by it."
    )


def _unit_differs(metric: str, experiments: Sequence[str], example: str, level: float, usual: float, **_: Any) -> str:
    return (
        f"{metric} may be in another unit in {text.count(len(experiments), 'experiment')} ({some(experiments)}): its "
        f"control mean is {number(level, 6)} in {example}, and about {number(usual)} in the rest. The relative scale "
        "allows for that, but baselines and coefficients mix the two."
    )


TEMPLATES = {
    "arm_ignored": _of_labels("Arms left out by ignore_arms: {count} ({labels}).", "routine"),
    "arm_not_randomised": _of_labels(
        "Groups left out because their units were not randomised into them: {count} ({labels})."
    ),
    "arm_adds_up": _of_labels("Rows left out because they add up the other arms: {count} ({labels})."),
    "arm_renamed": _of_labels(
        "Arms that go by two labels, and count as one: {count} ({labels}). If they differ, rename one of them."
    ),
    "earlier_download": Template(
        "Experiments that several files give with different counts, each read from the file with the most units: "
        "{count:,}."
    ),
    "missing_pages": Template(_missing_pages, "prominent"),
    "many_in_two_arms": Template(
        "Over {limit:.0%} of the units were in two arms, and were dropped, in {experiments:count experiment} "
        "({experiments:some}). That can bias their effects. If an arm was renamed while it ran, give it one name; "
        "otherwise consider `leave_out`.",
        "prominent",
    ),
    "unknown_experiment": Template(lambda names, **_: f"leave_out names {text.listing(names)}, which no source has."),
    "expectation_warns": Template(
        lambda what, experiments, **_: (
            f"Your suite warns that {what} fails for {some(experiments) or 'the archive as a whole'}. "
            "At that severity, nothing is excluded."
        )
    ),
    "taken_as_ended": Template(
        "There is no end for {experiments:count experiment} ({experiments:some}). They are taken as ended. If one is "
        "still running, give it a planned end."
    ),
    "unclear_start": Template(
        "The start is no date, or is given as several, in {experiments:count experiment} ({experiments:some}). They "
        "are kept, and dated by their end if they have one."
    ),
    "snapshots_without_age": Template(
        "The snapshots of {experiments:count experiment} ({experiments:some}) can't be read as ages, so forecasts do "
        "without them. A snapshot has to be a date from the start on, or the experiment's day."
    ),
    "level_like_missing": Template(
        '"{level}" counts as a level of {covariate}. If it means unknown, leave the cell empty.'
    ),
    "adjusted": _of_trials(_adjusted, "routine"),
    "not_adjusted": _of_trials(
        "{metric} is not adjusted: no experiment has {adjuster} with a spread and their covariance.", "prominent"
    ),
    "denominator_moves": _of_trials(_denominator_moves, "prominent"),
    "unit_differs": _of_trials(_unit_differs, "prominent"),
    "uneven_split": _of_trials(
        "Arms differ in size by more than chance in {experiments:count experiment} ({experiments:some}). If that was "
        "not planned, it is a sample-ratio mismatch. They are kept; give planned_split to have it checked."
    ),
    "split_changed": _of_trials(
        "The split changed over time in {experiments:count experiment} ({experiments:some}), as it does in a ramp or "
        "when an arm closes. Arms are compared within periods of one allocation. If no change was made, an arm lost "
        "units, and its effects may be biased."
    ),
    "no_comparison": _of_trials(
        "Units left out of a trial because its other arm got no units, or just one, in their period: {count:,}, in "
        "{experiments:some}."
    ),
    "heavy_tails": _of_trials(
        "A handful of units dominate the effect on {metric} in {experiments:count experiment} ({experiments:some}). "
        "Consider a cap under [caps]."
    ),
}

"""What the screen did, in the result's terms and in words."""

from collections.abc import Sequence

import numpy as np

from cmma.common.terms import metric_of
from cmma.common.text import in_prose, listing
from cmma.pipeline.evidence import quantity
from cmma.pipeline.summarize import Summary
from cmma.result.model import Discordant, OtherVerdict
from cmma.result.numbers import number, percent
from cmma.result.wording import discordant_warning
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.contest import weigh


def scale_in_words(screening: Screening) -> str:
    kpi = in_prose(screening.archive.kpi)
    what = "as absolute differences"
    if screening.scale == "relative":
        what = "as shares of each experiment's own level"
    why = {
        "configured": "as the config sets",
        "given": "because the sources give them so",
        "no_levels": f"because the levels of {kpi} are unknown, or not clearly of one sign",
        "even_levels": "because the experiments' levels hardly differ",
        "not_comparable": "because the trials are too few, or lack the standard errors, to compare the two scales",
        "fits_better": f"because levels differ among experiments, and this scale predicts {kpi} better",
    }[screening.scale_reason]
    text = f"Effects are compared {what}, {why}."
    if screening.other_scale:
        text += " The other scale fits nearly as well, so each lift's interval spans both."
    if screening.levels and (rest := [name for name in screening.archive.candidates if name not in screening.levels]):
        text += (
            f" Those on {listing(map(in_prose, rest))} stay absolute, for want of levels that are clearly of one sign."
        )
    return text


def discordant(summary: Summary, screening: Screening) -> list[Discordant]:
    """The trials that were set aside, the furthest from its prediction first."""
    if (discord := screening.discord) is None:
        return []
    archive = summary.archive

    def shown(metric: str, change: float, trial: int) -> str:
        control = archive.levels[metric][trial] - archive.control_share[trial] * archive.effect(metric)[trial]
        text = (
            percent(change / abs(control)) if metric in usable and control and np.isfinite(control) else number(change)
        )
        return f"+{text}" if change > 0 else text

    usable, found = usable_levels(archive), []
    for trial in sorted(np.flatnonzero(discord.discordant).tolist(), key=lambda trial: -abs(discord.t[trial])):
        terms = [discord.rivals[trial]] if trial in discord.rivals else discord.terms
        moves = [
            f"{in_prose(name)} ({shown(name, effect, trial)})"
            for name in dict.fromkeys(map(metric_of, terms))
            if np.isfinite(effect := archive.effect(name)[trial])
        ]
        measured, expected = (
            shown(archive.kpi, values[trial], trial) for values in (archive.effect(archive.kpi), discord.expected)
        )
        basis = f" from its effect on {listing(moves)}" if moves else ""
        detail = (
            f"it moved {in_prose(archive.kpi)} by {measured}, where the other trials predict {expected}{basis}; "
            f"that is {number(abs(discord.t[trial]), 2)} standard deviations apart"
        )
        experiment, arm = summary.trials.iloc[trial]
        found.append(Discordant(experiment=experiment, arm=arm, detail=detail))
    return found


def verdict_with_discordant(screening: Screening) -> OtherVerdict | None:
    if not screening.discordant.any():
        return None
    assessments, decision = weigh(screening.unscreened)
    winner = [a for a in assessments if decision.standings[a.name].outcome == "winner"]
    lifts = [response.lift for a in winner for response in a.responses if response.lift]
    return OtherVerdict(
        status=decision.status, contenders=list(decision.contenders), lift=quantity(*lifts) if lifts else None
    )


def screen_warnings(screening: Screening, aside: Sequence[Discordant], with_them: OtherVerdict | None) -> list[str]:
    warnings = [discordant_warning(aside, with_them)] if with_them else []
    if screening.noise_factor > 1:
        warnings.append(
            f"Trials scatter as if their variances were {screening.noise_factor:.1f} times what the sources state, and "
            "the fits allow for that. Look for sessions counted as users, tests stopped early, or tests left out."
        )
    if screening.winners_only:
        warnings.append(
            "The archive seems to hold only significant tests, which makes shared noise look like causation. "
            "A benefit had to hold up against that, but lifts may still be off. Add the flat tests too."
        )
    return warnings

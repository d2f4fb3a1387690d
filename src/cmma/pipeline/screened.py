"""What the screen did, in the result's terms and in words."""

import numpy as np

from cmma.common.text import in_prose, listing
from cmma.pipeline.summarize import Summary
from cmma.result.causes import Followers, OtherVerdict
from cmma.result.model import Discordant
from cmma.result.numbers import number, percent
from cmma.stats.estimators.fit import spanning
from cmma.stats.estimators.relevance import gate
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening, screen
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import decide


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
        "fits_better": f"because levels differ among experiments, and this scale predicts {kpi} "
        + ("about as well" if screening.other_scale else "better"),
    }[screening.scale_reason]
    text = f"Effects are compared {what}, {why}."
    if screening.other_scale:
        text += " A candidate's figures by itself allow for both."
    if screening.levels and (rest := [name for name in screening.archive.candidates if name not in screening.levels]):
        text += (
            f" Those on {listing(map(in_prose, rest))} stay absolute, for want of levels that are clearly of one sign."
        )
    return text


def discordant(summary: Summary, screening: Screening) -> list[Discordant]:
    """The trials that were set aside, the furthest from its prediction first."""
    archive = summary.archive

    def shown(metric: str, change: float, trial: int) -> str:
        control = archive.levels[metric][trial] - archive.control_share[trial] * archive.effect(metric)[trial]
        text = (
            percent(change / abs(control)) if metric in usable and control and np.isfinite(control) else number(change)
        )
        return f"+{text}" if change > 0 else text

    usable, rows = usable_levels(archive), []
    for trial, outlier in sorted(screening.outliers.items(), key=lambda item: -abs(item[1].t)):
        moves = [
            f"{in_prose(name)} ({shown(name, effect, trial)})"
            for name in outlier.metrics
            if np.isfinite(effect := archive.effect(name)[trial])
        ]
        measured, expected = (
            shown(archive.kpi, value, trial) for value in (archive.effect(archive.kpi)[trial], outlier.expected)
        )
        basis = f" from its effect on {listing(moves, 5)}" if moves else ""
        detail = (
            f"it moved {in_prose(archive.kpi)} by {measured}, where the other trials predict {expected}{basis}; "
            f"that is {number(abs(outlier.t), 2)} standard deviations apart"
        )
        if outlier.is_outage:
            detail = (
                f"it moved nearly every candidate far, as an outage does, and {in_prose(archive.kpi)} by {measured}"
            )
        experiment, arm = summary.trials.iloc[trial]
        rows.append(Discordant(experiment=experiment, arm=arm, detail=detail))
    return rows


def verdict_with_discordant(summary: Summary, screening: Screening) -> OtherVerdict | None:
    """The verdict if no trial were set aside, or None if none is."""
    return _verdict(screen(summary.archive, screening.scale, robust=False)) if screening.outliers else None


def followers(summary: Summary, screening: Screening) -> Followers | None:
    """The candidates that the tests refute, the trials that do so, and the verdict without those trials."""
    if not (screening.model and (found := screening.model.followers)):
        return None
    moved = np.any(list(found.values()), axis=0)
    return Followers(
        metrics=list(found),
        trials=[f"{experiment}/{arm}" for experiment, arm in summary.trials[moved].itertuples(index=False)],
        without_trials=_verdict(screen(summary.archive.only(~moved), screening.scale)),
    )


def _verdict(screening: Screening) -> OtherVerdict:
    decision = decide(
        screening.archive,
        screening.model,
        [Assessment(name, gate(screening.archive, name)) for name in screening.archive.candidates],
    )
    lift = decision.slopes.lift(decision.contenders) if decision.slopes and decision.status == "winner" else None
    return OtherVerdict(
        status=decision.status, contenders=list(decision.contenders), lift=spanning(lift) if lift else None
    )

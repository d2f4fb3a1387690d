"""The replay: everything is fitted afresh on the past trials of each fold, and decides those that came next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from cmma.common.limits import Z_95
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.estimators.relevance import gate
from cmma.stats.evidence.thinning import SEEN, Fold, Thinned, clustered_sum
from cmma.stats.forecast.learn import Learnt, fit_blend, measured
from cmma.stats.forecast.posterior import Tests
from cmma.stats.model.correlations import nearest_correlation
from cmma.stats.screen.scale import relative, usable_levels
from cmma.stats.screen.screening import Scale, Screening, for_forecasts, screen
from cmma.stats.trials import Floats, Ints, Mask
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision, decide

THRESHOLDS = (0, 0.5, 1, 1.5, 1.96, 2.5, 3)
# The z-score of a trial that passes the usual threshold in most draws.
_CLEARLY = 2.5


@dataclass(frozen=True)
class Refit:
    """What was known at one fold. `screening` is of its past trials, on the scale of forecasts."""

    fold: Fold
    screening: Screening
    learnt: Learnt
    decision: Decision


@dataclass(frozen=True)
class Shipping:
    """What one rule did with n trials.

    Attributes:
        ships: (n,), on all their units.
        chances, gains: (n,), of shipping when thinned, and what that adds to the KPI, above 0 where it helps.
        leaks: (m,), as in `Thinned`, summed over the trials, for the columns of the model that scores them.
    """

    ships: Mask
    chances: Floats
    gains: Floats
    leaks: Floats


@dataclass(frozen=True)
class Replayed:
    """The `trials` (n,) that were judged, by their rows in the archive.

    Attributes:
        rules: By name, and for cmma's by its z.
        held: (n,), whether the interval of a forecast from the candidates alone held the measured KPI.
        doubt: (m, m), the covariance of the noise correlations that the scores rest on.
        kpi_se: The root mean square over the trials.
    """

    refits: list[Refit]
    trials: Ints
    family: Ints
    rules: dict[str | float, Shipping]
    held: Mask
    doubt: Floats
    kpi_se: float

    def gain(self, rule: str | float, less: str | float | None = None) -> Estimate:
        """Of a rule, or its lead over another."""
        gains, leaks = self.rules[rule].gains, self.rules[rule].leaks
        if less is not None:
            gains, leaks = gains - self.rules[less].gains, leaks - self.rules[less].leaks
        # Gains are skewed by the few trials that clearly pass. Where there are none, their spread must not look small.
        one_more = (_CLEARLY * self.kpi_se) ** 2 * gains.any()
        return clustered_sum(gains, self.family, float(leaks @ self.doubt @ leaks) + one_more)


def replay(
    archive: Archive, folds: Sequence[Fold], scoring: Screening, z: float, scale: Scale | Literal["auto"], robust: bool
) -> Replayed:
    """`scoring` is the whole `archive` on the scale of forecasts. Its noise scores decisions, and makes none.

    Raises NotEstimableError if a fold's past trials can't be fitted.
    """
    assert scoring.model is not None
    refits = [_refit(archive, fold, scale, robust) for fold in folds]
    judged = [_judge(archive, refit, scoring, z) for refit in refits]
    rules = {}
    for rule in judged[0][0]:
        ships, chances, gains, leaks = zip(*(vars(own[rule]).values() for own, _ in judged), strict=True)
        rules[rule] = Shipping(
            np.concatenate(ships), np.concatenate(chances), np.concatenate(gains), np.sum(leaks, axis=0)
        )
    trials, held = np.concatenate([np.flatnonzero(fold.judged) for fold in folds]), [own for _, own in judged]
    doubt, kpi_se = scoring.model.correlation_doubt, scoring.archive.variance(archive.kpi)[trials].mean() ** 0.5
    return Replayed(refits, trials, archive.family_number[trials], rules, np.concatenate(held), doubt, kpi_se)


def _refit(archive: Archive, fold: Fold, scale: Scale | Literal["auto"], robust: bool) -> Refit:
    """The verdict needs no candidate's own fit, which only words the standing of those outside it."""
    past = archive.take(np.flatnonzero(fold.past))
    screening = screen(past, scale, robust=robust)
    gates = [Assessment(name, gate(screening.archive, name)) for name in past.candidates]
    rescaled = for_forecasts(past, screening)
    return Refit(fold, rescaled, fit_blend(rescaled), decide(screening.archive, screening.model, gates))


def _judge(archive: Archive, refit: Refit, scoring: Screening, z: float) -> tuple[dict[str | float, Shipping], Mask]:
    """Each rule's decisions on the fold's judged trials; and `held`."""
    model, blend, rows, good = scoring.model, refit.learnt.blend, refit.fold.judged, archive.sign(archive.kpi)
    assert model is not None
    star = refit.decision.contenders[0] if refit.decision.status == "winner" else None
    names, size = list(dict.fromkeys([*refit.learnt.metrics, *filter(None, [star])])), len(refit.learnt.metrics)
    judged = archive.take(np.flatnonzero(rows))
    levels = usable_levels(judged)
    effects, noise = measured(relative(judged, levels) if archive.kpi in levels else judged, names)
    columns = np.array([[name == column for column in model.data.names] for name in names], float)
    correlation = columns @ model.noise_correlation @ columns.T + np.diag(1 - columns.sum(axis=1))
    sd = np.sqrt(np.einsum("kii->ki", noise))
    filled = np.where(np.isnan(noise), nearest_correlation(correlation) * sd[:, :, None] * sd[:, None, :], noise)
    thinned = Thinned(effects, scoring.noise_factor * filled, archive.experiment[rows], archive.control_share[rows])

    # The first of R + 1 rows is the decision on all the units.
    stated = noise * refit.screening.noise_factor
    areas = list(archive.covariates[blend.covariate][rows]) if blend.covariate else [None]
    whole, part = (Tests(blend, effects[:, :size], stated[:, :size, :size] / share, areas) for share in (1, SEEN))
    first = whole.posterior(whole.moves(effects[:, :size]))
    posteriors = (part.posterior(part.moves(seen[:, :size])) for seen in thinned.seen)
    scores, merits = np.stack([[own.z_score(good), good * own.estimate] for own in (first, *posteriors)], axis=1)
    seen = np.nan_to_num(np.insert(thinned.seen, 0, effects, axis=0)) * [archive.sign(name) for name in names]
    z_scores = seen / np.maximum(sd * refit.screening.noise_factor**0.5, 1e-150)
    z_scores[1:] *= SEEN**0.5

    def shipping(passes: Mask, merit: Floats) -> Shipping:
        ships = thinned.best_arms(passes, merit)
        leaks = good * thinned.leaks(ships[1:]).sum(axis=0) @ columns
        return Shipping(ships[0], ships[1:].mean(axis=0), good * thinned.gains(ships[1:]), leaks)

    index = names.index(star or archive.kpi)
    rules: dict[str | float, Shipping] = {own: shipping(scores > own, merits) for own in {*THRESHOLDS, z}}
    rules["kpi"] = shipping(z_scores[..., 0] > z, seen[..., 0])
    rules["north_star"] = shipping((z_scores[..., index] > z) & bool(star), seen[..., index])
    return rules, np.abs(first.rank_of_measured - 0.5) < special.ndtr(Z_95) - 0.5

"""How well a candidate serves day to day, as a stand-in for the KPI in single experiments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.common.limits import Z_95
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit
from cmma.stats.estimators.corrected import weighted_moments
from cmma.stats.estimators.fit import spanning
from cmma.stats.evidence.thinning import Fold, Thinned, clustered_sum
from cmma.stats.parts import Part, Quantity
from cmma.stats.trials import Floats, Ints, Trials, fill_zero_variances, paule_mandel


class Usefulness(Part):
    """See docs/evidence.md. `typical_effect` is the root mean square of the true effects."""

    detectable: float
    typical_effect: float
    typical_effect_relative: float | None
    proxy_correlation: float | None


class Backtest(Part):
    """On the trials of the replay. Gains are in the KPI's units for each trial, and above 0 where they help."""

    skill: float | None
    shipped: float
    shipped_on_kpi: float
    gain: Quantity
    gain_on_kpi: Quantity
    gain_over_chance: Quantity


def _conservative_trials(archive: Archive, name: str) -> Trials:
    """Where the noise correlation is unknown, the higher assumption flatters the candidate less."""
    trials = archive.trials([name], archive.correlations[-1])
    trials.require_enough()
    if not (trials.noise[:, 0, 0].any() and trials.noise[:, 1, 1].any()):
        raise NotEstimableError("it needs standard errors")
    return trials


def _true_covariance(trials: Trials) -> tuple[Floats, Floats]:
    """The (2, 2) covariance of true effects around their covariate fit, and the weights that gave it."""
    variance = fill_zero_variances(trials.noise[:, 1, 1])
    if not variance.any():
        raise NotEstimableError("it needs standard errors")
    weights = 1 / variance
    residuals = weighted_moments(trials, weights).residuals[:, 1] / np.sqrt(weights)
    weights = 1 / (variance + paule_mandel(residuals, variance, max(len(variance) - trials.covariate_count, 1)))
    moments = weighted_moments(trials, weights)
    return moments.signal / max(moments.mass, 1e-300), weights


def usefulness(archive: Archive, name: str, *, relevant: bool) -> Usefulness:
    """How far and how detectably tests move a candidate, and how well it tracks the KPI."""
    given = _conservative_trials(archive, name)
    trials = replace(given, design=given.design[:, :1], level=None)
    effects, noise = trials.effects[:, 1], trials.noise[:, 1, 1]
    covariance, weights = _true_covariance(trials)
    size = np.sqrt(max(np.average(effects**2 - noise, weights=weights), 0))
    correlation = None
    if relevant and (np.diag(covariance) > 0).all():
        true = np.clip(covariance[0, 1] / np.sqrt(covariance[0, 0]) / np.sqrt(covariance[1, 1]), -1, 1)
        reliability = covariance[1, 1] / (covariance[1, 1] + np.median(noise))
        correlation = float(true * np.sqrt(reliability)) * archive.sign(name) * archive.sign(archive.kpi)
    level = abs(archive.baselines.get(name, 0))
    return Usefulness(
        detectable=float(np.mean(np.abs(effects) > Z_95 * np.sqrt(noise))),
        typical_effect=size,
        typical_effect_relative=size / level if level else None,
        proxy_correlation=correlation,
    )


def backtest(archive: Archive, name: str, folds: Sequence[Fold]) -> Backtest:
    """Shipping on a significant gain in the candidate, in the trials that the replay judges."""
    trials, rows, good = _conservative_trials(archive, name), archive.rows(name), archive.sign(archive.kpi)
    centred, slope = np.zeros_like(trials.effects), np.zeros(len(trials.effects))
    for past, held in ((fold.past[rows], fold.judged[rows]) for fold in folds):
        trials.take(past).require_enough()
        covariance, weights = _true_covariance(trials.take(past))
        learning = np.zeros(len(slope))
        learning[past] = weights
        fit = CovariateFit(trials.effects, trials.design, trials.level, learning)
        centred[held] = (trials.effects - fit.predicted)[held]
        # The best guess from a measured effect shrinks by that trial's own noise.
        measured = max(covariance[1, 1], 0) + fill_zero_variances(trials.noise[:, 1, 1])[held]
        slope[held] = covariance[0, 1] / measured * (covariance[1, 1] > 0)
    judged = np.any([fold.judged[rows] for fold in folds], axis=0)
    trials, centred = trials.take(judged), centred[judged]
    trials.require_enough()
    thinned = Thinned(trials.effects, trials.noise, trials.experiment, trials.control_share)
    on_kpi, on_own = np.moveaxis(thinned.z_scores * [good, archive.sign(name)] > Z_95, 2, 0)
    return summarise_backtest(
        [(ships.mean(axis=0), good * thinned.gains(ships)) for ships in (on_own, on_kpi)],
        good * (trials.effects[:, 0] - centred[:, 0]),
        trials.families.number,
        _skill(trials, centred, slope[judged]),
    )


def summarise_backtest(
    rules: Sequence[tuple[Floats, Floats]], usual: Floats, family: Ints, skill: float | None = None
) -> Backtest:
    """From each trial's chance of shipping and its gain, by a rule and by the KPI; and its `usual` gain."""
    (shipped, gains), (shipped_on_kpi, gains_on_kpi) = rules

    def mean(values: Floats) -> Quantity:
        return spanning(clustered_sum(values / len(values), family))

    return Backtest(
        skill=skill,
        shipped=shipped.mean(),
        shipped_on_kpi=shipped_on_kpi.mean(),
        gain=mean(gains),
        gain_on_kpi=mean(gains_on_kpi),
        gain_over_chance=mean(gains - shipped * usual),
    )


def _skill(trials: Trials, centred: Floats, slope: Floats) -> float | None:
    """The share of the variance of true KPI effects that the guesses explain. None if there is hardly any."""
    kpi, guess, noise = centred[:, 0], slope * centred[:, 1], fill_zero_variances(trials.noise[:, 0, 0])
    weights = 1 / (noise + paule_mandel(kpi, noise, len(kpi)))
    total = weights @ (kpi**2 - noise)
    if total <= 2 * np.sqrt(2 * np.sum((weights * noise) ** 2)):
        return None
    explained = weights @ (2 * (kpi * guess - slope * trials.noise[:, 0, 1]) - guess**2)
    return min(float(explained / total), 1.0)

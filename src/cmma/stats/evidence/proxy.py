"""How well a candidate serves day to day, as a stand-in for the KPI in single experiments."""

from dataclasses import replace

import numpy as np
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit
from cmma.stats.estimators.corrected import weighted_moments
from cmma.stats.estimators.fit import Estimate, spanning
from cmma.stats.forecast.blend import blend_of
from cmma.stats.forecast.decide import margin
from cmma.stats.forecast.predict import predict
from cmma.stats.model.causes import Model
from cmma.stats.parts import Part, Quantity
from cmma.stats.trials import Floats, Trials, fill_zero_variances, paule_mandel

_Z = 1.96
_FOLDS = 5
# The shipping rule sees each trial with this much noise added, in standard errors: as if on 80% of its units.
_BLUR = 0.5


class Usefulness(Part):
    """See docs/evidence.md. `typical_effect` is the root mean square of the true effects."""

    detectable: float
    typical_effect: float
    typical_effect_relative: float | None
    proxy_correlation: float | None


class Backtest(Part):
    """On held-out experiments. Gains are in the KPI's units for each trial, and above 0 where they help."""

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
        detectable=float(np.mean(np.abs(effects) > _Z * np.sqrt(noise))),
        typical_effect=size,
        typical_effect_relative=size / level if level else None,
        proxy_correlation=correlation,
    )


def backtest(archive: Archive, name: str) -> Backtest:
    """Learn from four fifths of the experiments, and judge on the rest, in turn."""
    trials = _conservative_trials(archive, name)
    fold = np.searchsorted(trials.families.numbers, trials.families.number) % _FOLDS
    centred, slope = np.zeros_like(trials.effects), np.zeros(len(fold))
    for held in (fold == index for index in range(_FOLDS)):
        covariance, weights = _true_covariance(trials.take(~held))
        learning = np.zeros(len(fold))
        learning[~held] = weights
        centred[held] = (
            trials.effects - CovariateFit(trials.effects, trials.design, trials.level, learning).predicted
        )[held]
        # The best guess from a measured effect shrinks by that trial's own noise.
        measured = max(covariance[1, 1], 0) + fill_zero_variances(trials.noise[:, 1, 1])[held]
        slope[held] = covariance[0, 1] / measured * (covariance[1, 1] > 0)

    return _gains(trials, centred[:, 0], archive.sign(archive.kpi), archive.sign(name), _skill(trials, centred, slope))


def backtest_blend(archive: Archive, model: Model, metrics: list[str], z: float) -> Backtest:
    """The same for the blend. A score that is significant just where cmma would ship takes a candidate's place."""
    correlation, rows = archive.correlations[-1], archive.rows()
    effects = np.column_stack([archive.effect(name) for name in metrics])[rows]
    noise, weights = archive.noise_of(metrics, correlation)[rows], np.zeros_like(effects)
    fold, good = np.unique(archive.family_number, return_inverse=True)[1] % _FOLDS, archive.sign(archive.kpi)
    margins = np.zeros(len(effects))
    for index in np.unique(fold[rows]):
        held, blend = fold[rows] == index, blend_of(archive, model.without(fold == index), metrics)
        prediction = predict(blend, effects[held], noise[held], z, good)
        weights[held], margins[held] = prediction.weights, margin(prediction, good, z)
    both = np.stack([np.broadcast_to(np.eye(len(metrics))[0], weights.shape), weights], axis=1)
    noise = both @ noise @ both.mT
    trials = Trials(
        np.column_stack([effects[:, 0], good * (z + margins) * np.sqrt(noise[:, 1, 1])]),
        noise,
        np.ones((len(effects), 1)),
        archive.family_number[rows],
        archive.control_share[rows],
    )
    return _gains(trials, effects[:, 0] - effects[:, 0].mean(), good, good, None, z)


def _gains(trials: Trials, centred: Floats, good: int, direction: int, skill: float | None, z: float = _Z) -> Backtest:
    """`good` and `direction` are the signs of an improvement in the KPI and in the metric that decides."""
    shipped, leak = _ship_probability(trials, 1, direction, z)
    on_kpi, leak_on_kpi = _ship_probability(trials, 0, good, z)
    return Backtest(
        skill=skill,
        shipped=shipped.mean(),
        shipped_on_kpi=on_kpi.mean(),
        gain=_mean(good * (shipped * trials.effects[:, 0] - leak), trials),
        gain_on_kpi=_mean(good * (on_kpi * trials.effects[:, 0] - leak_on_kpi), trials),
        gain_over_chance=_mean(good * (shipped * centred - leak), trials),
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


def _ship_probability(trials: Trials, metric: int, direction: int, z: float) -> tuple[Floats, Floats]:
    """Each trial's chance of shipping on a significant gain in `metric`, and the KPI noise that this selects.

    Shipping on a noisy figure also picks the KPI noise that comes with it. For a smooth rule, Stein's
    lemma gives that share exactly: the noise covariance times the rule's derivative.
    """
    se = np.sqrt(fill_zero_variances(trials.noise[:, metric, metric]))
    margin = (direction * trials.effects[:, metric] / se - z * np.hypot(1, _BLUR)) / _BLUR
    density = np.exp(-(np.clip(margin, -40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(margin), trials.noise[:, 0, metric] * direction * density / (_BLUR * se)


def _mean(values: Floats, trials: Trials) -> Quantity:
    """The mean of `values` (K,), with a standard error that is clustered by family."""
    experiments = len(trials.families.numbers)
    scores = trials.families.sum(values - values.mean())
    se = np.linalg.norm(scores) / len(values) * np.sqrt(experiments / (experiments - 1))
    return spanning(Estimate(float(values.mean()), float(se), experiments - 1))

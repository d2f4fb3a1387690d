"""Learning the blend from past trials, whose own true effects come out of the same fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.forecast.areas import Departures, fit_departures, grouped
from cmma.stats.forecast.blend import FEWEST_FAMILIES, BlendFit, Link, matrix_root, standardised
from cmma.stats.forecast.moments import true_moments
from cmma.stats.forecast.posterior import Posterior, Tests
from cmma.stats.forecast.tails import Tails
from cmma.stats.impact import Shrunk
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.correlations import nearest_correlation
from cmma.stats.model.splits import levels_with_trials
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Ints, Mask, fill_zero_variances

# The probability at which a link is called clear: odds of 3 to 1.
_CLEAR_LINK = 0.75
# More would add nothing to a forecast, and a result stores a matrix of them.
_MOST_CANDIDATES = 50


@dataclass(frozen=True)
class Learnt:
    """The blend of these `metrics`, and the posterior of the archive's trials, which is 0 for those without the KPI."""

    metrics: list[str]
    blend: BlendFit
    past: Shrunk


@dataclass(frozen=True)
class _Grouping:
    """`members` (K, A) has a column for each of `levels`, and after a drift one more for the earlier trials."""

    covariate: str | None
    levels: list[str]
    members: Mask


def fit_blend(screening: Screening, reruns: Ints | None = None) -> Learnt:
    """The model gives the common slopes. Areas' departures and the direct effects are then fitted in turn.

    Trials that the verdict sets aside count too, as they show how often the link breaks. Those with one number in
    `reruns` are pooled. Raises NotEstimableError without a model or standard errors.
    """
    archive, model = screening.with_outliers or screening.archive, screening.model
    if archive.noiseless or model is None:
        raise NotEstimableError(screening.model_reason or "the sources give no standard errors")
    metrics, rows, weight = _metrics(archive, model), model.data.rows, model.data.weight
    blend = _from_model(archive, model, metrics)
    effects, noise = (part[rows] for part in measured(archive, metrics))
    noise[:, 0, 0] = fill_zero_variances(noise[:, 0, 0])
    if reruns is not None:
        effects, noise, runs = _pooled(blend, effects, noise, reruns[rows])
        weight = np.minimum(weight, 1 / runs)

    tests, kpi_variance = Tests(blend, effects, noise), blend.covariance[0, 0] / blend.units[0] ** 2
    moves, common = tests.moves(effects), tests.coef
    tails = Tails.before_the_kpi(moves, weight, kpi_variance)
    moved = np.insert(np.matvec(tests.axes, np.vecmat(moves.sizes(tails.sizes), moves.means)), 0, 1, axis=1)
    free, scales = _free_coefficients(screening, blend, metrics)
    groupings, coef = _groupings(screening, archive), common.repeat(len(effects), axis=0)
    for _ in range(priors.ROUNDS):
        steps, precision = _working_residuals(tests.given_link(moves, coef, tails.chances), weight)
        residuals = np.vecdot(moved, coef - common) + steps
        fits = [
            (fit_departures(grouped(moved[:, free], own.members), residuals, precision, scales), own)
            for own in groupings
        ]
        departures, grouping = max(fits, key=lambda fit: fit[0].log_evidence)
        by_group = departures.mean.reshape(-1, len(free))
        coef[:, free] = common[0, free] + by_group[0] + grouping.members @ by_group[1:]
        tails = tails.updated(moves, tests.given_link(moves, coef, tails.chances), weight)

    # A past trial has taught the link itself, so the doubt about the link is an error that it shares with the others.
    posterior = tests.given_link(moves, coef, tails.chances)
    of_areas = grouped(moved[:, free], grouping.members) @ matrix_root(departures.covariance)
    of_link = np.hstack([of_areas, moved @ matrix_root(tests.doubt[0])])
    unsettled = (1 + np.sum(of_link**2, axis=1) * posterior.average(1 / posterior.total)) ** -0.5  # by its own KPI
    of_link *= (posterior.unit * unsettled * (1 - posterior.average(posterior.kept)))[:, None]
    by_hypothesis = tails.evidence(moves, posterior, posterior.means) / tails.evidence(moves, posterior)
    of_tails = (by_hypothesis - posterior.estimate[:, None] / posterior.unit) * np.sqrt(tails.weights)
    past = (
        posterior.estimate,
        posterior.variance + np.sum(of_link**2, axis=1),
        np.hstack([of_link, posterior.unit * of_tails[:, tails.weights > priors.RIDGE]]),
        (coef * blend.coef_units * tests.guesses(moves, posterior, coef))[:, 1:],
    )

    general, *by_level = _links(blend, departures, free, grouping, is_selected=screening.winners_only)
    sound = ~screening.discordant[rows]
    learnt = {
        "chances": tails.chances,
        "reach": float(moves.distance[sound].max(initial=0)),
        "is_linked": blend.is_linked or bool(screening.areas),
        "covariate": grouping.covariate,
        "areas": dict(zip(grouping.levels, by_level, strict=True)),
    }
    return Learnt(metrics, blend.model_copy(update=dict(general) | learnt), Shrunk(*map(model.by_trial, past)))


def measured(archive: Archive, metrics: Sequence[str]) -> tuple[Floats, Floats]:
    """The trials' effects (K, m) and their noise (K, m, m), with NaN for gaps and for unknown covariances."""
    noise = [[archive.variance(a) if a == b else archive.covariance(a, b) for b in metrics] for a in metrics]
    return np.column_stack([archive.effect(name) for name in metrics]), np.transpose(noise, (2, 0, 1)).copy()


def _metrics(archive: Archive, model: Model) -> list[str]:
    """The KPI, and the likeliest causes among the candidates that enough experiments measure."""
    usable = [
        name
        for name in model.posterior.candidates
        if len(np.unique(archive.family_number[archive.rows(name)])) >= FEWEST_FAMILIES
    ]
    usable.sort(key=model.posterior.probability, reverse=True)
    return [archive.kpi, *(name for name in archive.candidates if name in usable[:_MOST_CANDIDATES])]


def _from_model(archive: Archive, model: Model, metrics: list[str]) -> BlendFit:
    """What the model says of these metrics. Its other columns count through what they have in common with them."""
    data = model.data
    own, (slopes, slope_cov) = [data.names.index(name) for name in metrics], model.posterior.slopes(with_unlisted=True)
    true, units = true_moments(model, slopes), data.units[own[1:]]
    covariance = true.covariance[np.ix_(own, own)]
    inverse = np.linalg.pinv(covariance[1:, 1:] / np.outer(units, units), hermitian=True) / np.outer(units, units)
    through = inverse @ true.covariance[own[1:], 1:]
    variances = [archive.variance(name)[data.rows] for name in metrics]
    usual = np.sqrt([np.median(own[own > 0]) if own.any() else 0 for own in variances])
    usual = np.maximum(usual, priors.RIDGE * data.units[own])  # a candidate may be exact
    return BlendFit(
        coef=np.append(true.mean[0], through @ slopes),
        doubt=linalg.block_diag(0, through @ slope_cov @ through.T),
        mean=true.mean[own],
        covariance=covariance,
        is_linked=model.posterior.any_link > _CLEAR_LINK,
        reach=0,
        noise=nearest_correlation(model.noise_correlation[np.ix_(own, own)]) * np.outer(usual, usual),
        chances=np.zeros(0),
    )


def _pooled(blend: BlendFit, effects: Floats, noise: Floats, reruns: Ints) -> tuple[Floats, Floats, Ints]:
    """Each trial with the effects and the noise of all its runs together, and the number of those."""
    _, idea, runs = np.unique(reruns, return_inverse=True, return_counts=True)
    effects, noise, units = effects.copy(), blend.filled(noise), blend.units
    for rows in (idea == number for number in np.flatnonzero(runs > 1)):
        given, covariances = standardised(effects[rows], noise[rows], units, blend.mean)
        precisions = np.linalg.inv(covariances)
        together = np.linalg.inv(precisions.sum(axis=0))
        mean = units * (together @ np.matvec(precisions, given).sum(axis=0))
        effects[rows] = np.where(np.isnan(effects[rows]).all(axis=0), np.nan, mean)
        noise[rows] = together * np.outer(units, units)
    return effects, noise, runs[idea]


def _working_residuals(posterior: Posterior, weight: Floats) -> tuple[Floats, Floats]:
    """(K,) residuals and precisions for a least-squares step. The latter add up to the likelihood's curvature."""
    pulls, precision = posterior.residuals / posterior.total, posterior.average(1 / posterior.total)
    pull = posterior.average(pulls)
    lost = weight @ (posterior.average(pulls**2) - pull**2) / (weight @ precision)  # to not knowing the component
    return pull / precision, weight * precision * max(1 - float(lost), 0.5)


def _free_coefficients(screening: Screening, blend: BlendFit, metrics: list[str]) -> tuple[Ints, Floats]:
    """Which coefficients may differ by area: the intercept and the likeliest causes'. And their `scales`."""
    models = [model.posterior for model in (screening.model, *(area.model for area in screening.areas)) if model]
    chances = np.array([max(own.probability(name) for own in models) + priors.RIDGE for name in metrics[1:]])
    shares = np.append(1, chances / chances.max(initial=priors.RIDGE))
    free = np.argsort(-shares, kind="stable")[: priors.MOST_CAUSES]
    free, spread = free[shares[free] > priors.NEGLIGIBLE], np.sqrt(blend.covariance.diagonal()) / blend.units
    return free, (np.sqrt(shares) * spread[0] / np.append(1, spread[1:]))[free]


def _groupings(screening: Screening, archive: Archive) -> list[_Grouping]:
    """By the covariate whose areas differ, or else by each that is text."""
    names = [area.covariate for area in screening.areas[:1]]
    names = names or [name for name, values in archive.covariates.items() if values.dtype.kind != "f"]
    earlier = np.zeros((len(archive.experiment), 0), bool)
    if screening.drifts and archive.day is not None:
        earlier = ~(archive.day[:, None] >= max(drift.since for drift in screening.drifts))
    groupings = []
    for name in names:
        levels = levels_with_trials(archive, name, fewest=1)
        members = np.column_stack([archive.covariates[name][:, None] == np.array(levels), earlier])
        groupings.append(_Grouping(name, levels, members[archive.rows()]))
    return groupings or [_Grouping(None, [], earlier[archive.rows()])]


def _links(
    blend: BlendFit, departures: Departures, free: Ints, grouping: _Grouping, *, is_selected: bool
) -> list[Link]:
    """That of a new area, and then each level's. The mean of an archive of winners says little of a new test."""
    places, links = np.eye(len(blend.coef))[:, free] * blend.coef_units[:, None], []
    groups = np.eye(grouping.members.shape[1] + 1)
    for index in range(len(grouping.levels) + 1):
        picked = np.kron(np.maximum(groups[0], groups[index]), places)
        doubt = blend.doubt + picked @ departures.covariance @ picked.T
        doubt += (places * departures.fresh) @ places.T * bool(grouping.covariate and not index)
        doubt[0, 0] += is_selected * blend.coef[0] ** 2
        links.append(Link(coef=blend.coef + picked @ departures.mean, doubt=doubt))
    return links

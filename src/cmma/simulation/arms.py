"""Simulated arms as an `Archive`, in NumPy: a study draws too many archives to send each through SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmma.common.terms import all_terms, needed_pairs, pair
from cmma.stats.archive import Archive
from cmma.stats.estimators.comparison import Arms
from cmma.stats.lift import baseline
from cmma.stats.trials import Floats, Ints, Mask

KPI = "kpi"


@dataclass(frozen=True)
class ArmMoments:
    """A arms over T terms: n (A,), means (A, T) and covariances (A, T, T)."""

    terms: Sequence[str]
    n: Floats
    means: Floats
    covariances: Floats


def moments_of_units(
    metrics: Mapping[str, Floats], counts: Ints, degree: int = 1, zeros: Ints | None = None
) -> ArmMoments:
    """Summarise units that are sorted by arm, `counts` in each, plus `zeros` units that are 0 throughout."""
    terms = all_terms(KPI, [name for name in metrics if name != KPI], degree)
    values = np.empty((len(terms), counts.sum()))
    for row, (metric, power) in enumerate(terms.values()):
        values[row] = metrics[metric] if power == 1 else values[row - 1] * metrics[metric]
    n = (counts if zeros is None else counts + zeros).astype(float)
    blocks = np.split(values, np.cumsum(counts)[:-1], axis=1)
    means = np.array([block.sum(axis=1) for block in blocks]) / n[:, None]
    products = np.array([block @ block.T for block in blocks])
    products -= n[:, None, None] * means[:, :, None] * means[:, None, :]
    return ArmMoments(list(terms), n, means, products / (n - 1)[:, None, None])


def pair_arms(arms_each: Ints) -> tuple[Ints, Ints, Ints]:
    """For experiments of `arms_each` consecutive arms, control first: each trial's experiment and two arms."""
    experiment = np.repeat(np.arange(len(arms_each)), arms_each)
    controls = np.cumsum(arms_each) - arms_each
    treatment = np.setdiff1d(np.arange(len(experiment)), controls)
    return experiment[treatment], controls[experiment[treatment]], treatment


def to_archive(arms: ArmMoments, arms_each: Ints, team: Ints | None = None) -> Archive:
    experiment, control, treatment = pair_arms(arms_each)
    index = {term: position for position, term in enumerate(arms.terms)}
    candidates = tuple(term for term in arms.terms[1:] if "^" not in term)
    degree = (len(index) - 1) // len(candidates)
    n_c, n_t = arms.n[control, None], arms.n[treatment, None]
    effects = arms.means[treatment] - arms.means[control]
    noise = arms.covariances[treatment] / n_t[..., None] + arms.covariances[control] / n_c[..., None]
    variances = np.diagonal(arms.covariances, axis1=1, axis2=2)
    within = (n_t - 1) * variances[treatment] + (n_c - 1) * variances[control]
    null_variance = (within * (1 / n_t + 1 / n_c) + effects**2) / (n_t + n_c - 1)
    levels = (n_t * arms.means[treatment] + n_c * arms.means[control]) / (n_t + n_c)
    return Archive(
        kpi=KPI,
        candidates=candidates,
        experiment=experiment,
        effects={term: effects[:, i] for term, i in index.items()},
        noise={(a, b): noise[:, index[a], index[b]] for a, b in needed_pairs(KPI, candidates, degree)},
        control_share=(n_t / (n_t + n_c))[:, 0],
        null_variance={term: null_variance[:, i] for term, i in index.items()},
        covariates={} if team is None else {"team": team[experiment].astype(str)},
        baselines={term: baseline(arms.means[np.unique(control), i]) for term, i in index.items()},
        max_degree=degree,
        levels={term: levels[:, i] for term, i in index.items()},
    )


def to_arms(arms: ArmMoments, arms_each: Ints) -> Arms:
    _, control, treatment = pair_arms(arms_each)
    linear = arms.covariances[:, :2, :2]
    return Arms(arms.n[control], arms.n[treatment], linear[control], linear[treatment])


def negate(archive: Archive, metric: str, *, shift: float = 0.0) -> Archive:
    """A linear archive with `metric` replaced by `shift` − `metric`, so that lower is better."""
    return replace(
        archive,
        effects={**archive.effects, metric: -archive.effects[metric]},
        noise={both: -v if both.count(metric) == 1 else v for both, v in archive.noise.items()},
        baselines={**archive.baselines, metric: shift - archive.baselines[metric]},
        levels={**archive.levels, metric: shift - archive.levels[metric]},
        lower_is_better=archive.lower_is_better | {metric},
    )


def with_gaps(archive: Archive, gaps: Mapping[str, Mask]) -> Archive:
    """Without the effects of each metric in the trials that its mask picks, and without their noise."""
    effects = {name: np.where(gaps.get(name, False), np.nan, values) for name, values in archive.effects.items()}
    noise = {(a, b): np.where(np.isnan(effects[a] + effects[b]), np.nan, v) for (a, b), v in archive.noise.items()}
    return replace(archive, effects=effects, noise=noise)


def with_copy(archive: Archive, metric: str, name: str) -> Archive:
    """With `metric` under a second name too."""

    def both(figures: Mapping[str, Any]) -> dict[str, Any]:
        return {**figures, name: figures[metric]}

    noise = {pair(name, other): archive.covariance(metric, other) for other in archive.metrics}
    return replace(
        archive,
        candidates=(*archive.candidates, name),
        noise={**archive.noise, **noise, (name, name): archive.covariance(metric, metric)},
        effects=both(archive.effects),
        null_variance=both(archive.null_variance),
        baselines=both(archive.baselines),
        levels=both(archive.levels),
    )


def with_covariances(archive: Archive, is_given: Mask) -> Archive:
    """With covariances between metrics only in the trials that the mask picks."""
    noise = {
        (a, b): np.where(is_given | (a == b), values, np.nan)
        for (a, b), values in archive.noise.items()
        if a == b or is_given.any()
    }
    return replace(archive, noise=noise)

"""The archives of the study. Each function draws one, and its docstring gives the truth."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import KPI, ArmMoments, moments_of_units, pair_arms, to_archive
from cmma.stats.archive import Archive
from cmma.stats.trials import Floats, Ints

Violation = Literal["None", "A2", "A3", "A4"]
PAPER_SLOPE = 4.0


def paper_arms(
    rng: Generator,
    units: int,
    *,
    trials: int = 50,
    coef: Sequence[float] = (PAPER_SLOPE,),
    degree: int = 1,
    violation: Violation = "None",
) -> tuple[ArmMoments, Ints, Ints]:
    """The paper's Appendix C. Returns the arms, the number of arms in each experiment, and its type."""
    kind = np.arange(trials) % 3
    phi, theta = rng.uniform(-2, 2, (2, trials))
    varying = rng.uniform(-3, 3, trials) * (violation != "A4")
    tau = np.array([0.5, 1, 2.5])[kind] + varying
    gamma = np.array([0, 1.5, 3])[kind]
    if violation == "A3":
        gamma = gamma + 0.8 * varying / np.sqrt(3) + 0.6 * rng.standard_normal(trials)
    treated_count = rng.binomial(units, 0.5, trials)
    counts = np.column_stack([units - treated_count, treated_count]).ravel()

    def by_unit(control: Floats, treatment: Floats) -> Floats:
        return np.repeat(np.column_stack([control, treatment]).ravel(), counts)

    link = 0.8 * (violation == "A2")
    root = np.linalg.cholesky([[1, 0.95, link], [0.95, 1, link], [link, link, 1]])
    m_star, y_star, beta_star = (root * [[3], [3], [0.5]]) @ rng.standard_normal((3, trials * units))
    treated = by_unit(np.zeros(trials), np.ones(trials)) > 0
    m, y = by_unit(phi, phi + tau) + m_star, by_unit(theta, theta + gamma) + y_star
    m[treated] += rng.normal(0, 0.5, treated.sum())
    y[treated] += rng.normal(0, 0.5, treated.sum())
    y += m * (beta_star + np.polynomial.polynomial.polyval(m, coef))
    return moments_of_units({KPI: y, "m": m}, counts, degree), np.full(trials, 2), kind


def _large_arms(
    rng: Generator, terms: list[str], true_effects: Floats, covariance: Floats, n: Floats, arms_each: Ints
) -> Archive:
    """Arms so large that their means are normal and their covariances known. Every baseline is 10."""
    means = np.full((len(n), len(terms)), 10.0)
    means[pair_arms(arms_each)[2]] += true_effects
    means += rng.standard_normal(means.shape) @ np.linalg.cholesky(covariance).T / np.sqrt(n)[:, None]
    arms = ArmMoments(terms, n, means, np.broadcast_to(covariance, (len(n), *covariance.shape)))
    return to_archive(arms, arms_each)


def one_candidate(
    rng: Generator,
    *,
    experiments: int,
    f: float,
    slope: float,
    se_spread: float = 0.5,
    most_treatments: int = 1,
    heavy_tails: bool = False,
    direct: float = 0.5,
    growing: bool = False,
) -> Archive:
    """The KPI moves by `slope` times `m`; their noise correlates 0.8, and the first-stage F is about `f`.

    Log standard errors have the standard deviation `se_spread`. Direct effects have a standard deviation
    of `direct` median standard errors, or of `direct` times the trial's own effect if `growing`.
    """
    arms_each = rng.integers(min(2, most_treatments), most_treatments + 1, experiments) + 1
    se = np.exp(rng.normal(0, se_spread, experiments))
    experiment = pair_arms(arms_each)[0]
    shape = rng.standard_t(3, len(experiment)) / np.sqrt(3) if heavy_tails else rng.normal(size=len(experiment))
    tau = shape * np.sqrt((f - 1) / np.mean(1 / se**2))
    gamma = rng.normal(size=len(tau)) * direct * (np.abs(tau) if growing else 1)
    effects = np.column_stack([slope * tau + gamma, tau])
    covariance = 1e6 * np.array([[1, 0.8], [0.8, 1]])
    return _large_arms(rng, [KPI, "m"], effects, covariance, np.repeat(2e6 / se**2, arms_each), arms_each)


def two_causes(rng: Generator, *, correlation: float, slopes: Sequence[float] = (1, 1)) -> Archive:
    """150 trials that move `a` and `b` with this correlation, F about 25; the KPI follows with `slopes`."""
    arms_each = np.full(150, 2)
    tau = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 150) * 0.04
    effects = np.column_stack([tau @ slopes + rng.normal(0, 0.01, 150), tau])
    shared = max(correlation, 0.5)
    covariance = np.array([[9, 1.5, 1.5], [1.5, 1, shared], [1.5, shared, 1]])
    n = np.repeat(np.round(20_000 * np.exp(rng.normal(0, 1, 150))) + 100, 2)
    return _large_arms(rng, [KPI, "a", "b"], effects, covariance, n, arms_each)


def overlapping(rng: Generator) -> Archive:
    """The same 500 units take part in all 40 experiments, whose effects add up. The slope is 1."""
    treated = rng.random((40, 500)) < 0.5
    m_star, y_star = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 500).T
    m = 3 * m_star + rng.normal(0, 0.8, 40) @ treated
    y = m + 3 * y_star + rng.normal(0, 0.2, 40) @ treated
    order = np.argsort(treated, axis=1).ravel()
    counts = np.column_stack([500 - treated.sum(axis=1), treated.sum(axis=1)]).ravel()
    return to_archive(moments_of_units({KPI: y[order], "m": m[order]}, counts), np.full(40, 2))


def unmoved(rng: Generator, *, units: int, most_treatments: int = 1, active: float = 1.0) -> Archive:
    """100 A/A experiments of `units` an arm. Below an `active` share of 1, `m` is 0 or log-normal."""
    arms_each = rng.integers(min(2, most_treatments), most_treatments + 1, 100) + 1
    counts = rng.binomial(units, active, arms_each.sum())
    m = rng.normal(size=counts.sum()) if active == 1 else rng.lognormal(size=counts.sum())
    arms = moments_of_units({KPI: m + rng.normal(size=len(m)), "m": m}, counts, zeros=units - counts)
    return to_archive(arms, arms_each)


def mostly_zero(rng: Generator) -> tuple[Archive, float]:
    """100 trials of 10,000 units an arm, 95% zeros, with E[KPI | m] = 10m − 5m². Also returns the true lift.

    Trials change both how many units are active and how high they score.
    """
    change = np.exp(np.stack([np.zeros((2, 100)), rng.normal(0, 0.15, (2, 100))], axis=2).reshape(2, 200))
    counts = rng.binomial(10_000, 0.05 * change[0])
    m = rng.beta(1, 4, counts.sum()) * np.repeat(change[1], counts)
    y = (10 * m - 5 * m**2) * rng.lognormal(-0.125, 0.5, len(m))
    arms = moments_of_units({KPI: y, "m": m}, counts, degree=3, zeros=10_000 - counts)
    first, second = 1 / 5, 1 / 15  # the moments of Beta(1, 4)
    return to_archive(arms, np.full(100, 2)), (first - 5 * 0.21 * second) / (10 * first - 5 * second)


def four_candidates(rng: Generator, *, coef: Sequence[float], degree: int) -> Archive:
    """120 trials of 3 teams, 400 units an arm. The KPI is a polynomial in `cause` with `coef`.

    `bystander` follows the cause from a higher baseline, so that alone it shows the larger lift.
    `decoy` is moved by experiments but shares only noise with the KPI; nothing moves `unmoved`.
    """
    team, counts = np.arange(120) % 3, np.full(240, 400)

    def by_unit(effects: Floats) -> Floats:
        return np.repeat(np.column_stack([np.zeros(120), effects]).ravel(), counts)

    keen = rng.standard_normal(counts.sum())
    own = rng.standard_normal((5, counts.sum()))
    cause = 3 + 0.7 * (keen + own[0]) + by_unit(rng.normal(0.1 * team, 0.4))
    cause += 0.7 * own[0] * by_unit(rng.normal(0, 0.2, 120))
    direct = by_unit(rng.normal(0.3 * team, 0.1))
    metrics = {
        KPI: 10 + cause * np.polynomial.polynomial.polyval(cause, coef) + 3 * keen + 2 * own[1] + direct,
        "cause": cause,
        "bystander": 8 + 0.8 * cause + 0.6 * own[2] + by_unit(rng.normal(0, 0.2, 120)),
        "decoy": 5 + keen + 0.3 * own[3] + by_unit(rng.normal(0, 0.1, 120)),
        "unmoved": 5 + keen + own[4],
    }
    return to_archive(moments_of_units(metrics, counts, degree), np.full(120, 2), team)

"""The regression of the KPI on the posterior means of true effects, for many sets of causes side by side.

An axis of 2 holds a trial's first two readings: as measured, and with its jumps false.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmma.stats.covariates import CovariateFit
from cmma.stats.model import priors
from cmma.stats.model.correlations import to_correlation
from cmma.stats.model.faults import FaultRates, Suspicion, t_density
from cmma.stats.model.observations import Observations
from cmma.stats.model.residuals import CURVATURE, VarianceComponents
from cmma.stats.model.true_effects import TrueEffects
from cmma.stats.trials import Floats, Ints, Mask, weighted_sum

# A set of terms, and the slopes to start its fit from.
Start = tuple[tuple[int, ...], Floats]


@dataclass(frozen=True)
class SetFit:
    """The regression on one set of terms.

    Attributes:
        size: The number of causes. Terms that act only where they are measured are one cause under several names.
        slopes, cov: Of the terms, at the posterior mode.
        nuisance, nuisance_cov: The coefficients of the nuisance columns, and their covariance.
        log_densities: (K,), of each trial's effect on the KPI. `log_likelihood` is their weighted sum.
        log_occam: The log of the priors' density at the mode, times the posterior's volume.
        temperature: How many times too sure the likelihood is for taking Λ as known. `cov` allows for it.
        responsibilities: (3, K), the posterior probabilities of the three readings.
        residuals, variance, sampling, predicted, weights: (2, K). `variance` is at an ordinary trial's scale,
            `sampling` is the part of it that is noise, and `weights` are those of the last least-squares step.
    """

    terms: tuple[int, ...]
    size: int
    slopes: Floats
    cov: Floats
    nuisance: Floats
    nuisance_cov: Floats
    log_densities: Floats
    log_likelihood: float
    log_occam: float
    temperature: float
    responsibilities: Floats
    residuals: Floats
    variance: Floats
    sampling: Floats
    predicted: Floats
    weights: Floats


@dataclass(frozen=True)
class Regression:
    """All that the sets have in common, for T terms.

    Attributes:
        loadings, is_latent, only_measured: As in `Terms`.
        weight: (K,), what each trial counts for; 0 leaves it out.
        active: (K, T), 0 in the trials where a term has no effect on the KPI, or None if all always have.
    """

    data: Observations
    true: TrueEffects
    suspicion: Suspicion
    loadings: Floats
    is_latent: Mask
    only_measured: Mask
    weight: Floats
    robust: bool
    active: Floats | None = None

    @cached_property
    def slope_variance(self) -> Floats:
        """(T,), the prior's: a term may explain about all that the KPI truly varies by."""
        se = self.data.usual_se[1:]
        measured = self.true.covariance + self.true.noise_correlation * np.outer(se, se)
        return self.data.usual_signal[0] / np.vecdot(self.loadings.T @ measured, self.loadings.T)

    def log_cancelling_prior(self, sets: Ints, slopes: Floats) -> Floats:
        """(n,), for sets (n, s) with these slopes: the price of each pair of like terms that cancel."""
        prices = self._cancelling_prices[sets[:, :, None], sets[:, None, :]]
        return -np.sum(np.abs(prices) * (prices * slopes[:, :, None] * slopes[:, None, :] < 0), axis=(1, 2)) / 2

    @cached_property
    def _cancelling_prices(self) -> Floats:
        """(T, T), with the sign of the terms' correlation. It is 0 unless one of the two has a near-copy."""
        correlation = to_correlation(self.loadings.T @ self.true.covariance @ self.loadings)
        signs, size = np.sign(self.data.signs[1:] @ self.loadings), len(self.loadings)
        alike = (correlation * np.outer(signs, signs))[:, :size] > priors.NEAR_COPY
        has_copy = alike.sum(axis=1) > 1
        if self.active is not None:  # a term that acts in some trials only cancels nothing
            always = self.active.min(axis=0)
            correlation = correlation * np.outer(always, always)
        prices = correlation * np.abs(correlation) / np.maximum(1 - correlation**2, priors.RIDGE)
        return priors.CANCELLING * prices * (has_copy | has_copy[:, None])

    @cached_property
    def correlation_basis(self) -> Floats:
        """(p, n), for the unknown correlations of the candidates' noise with the KPI's; coefficients are N(0, 1)."""
        unknown = np.isnan(self.data.correlation[0, 0, 1:])
        values, vectors = np.linalg.eigh(self.true.noise_correlation[np.ix_(unknown, unknown)])
        basis = np.zeros((len(unknown), unknown.sum()))
        basis[unknown] = vectors * priors.UNKNOWN_CORRELATION_SD * values / np.sqrt(values.max(initial=1))
        return basis

    def kpi_correlation(self, nuisance: Floats) -> Floats:
        """(K, p) or (1, p): as given, or as a fit's `nuisance` has it, held to what a correlation matrix allows."""
        correlation = np.nan_to_num(self.data.correlation[:, 0, 1:])
        if len(nuisance) > 2:
            correlation = correlation + self.correlation_basis @ nuisance[2:]
            explained = correlation[0] @ np.linalg.solve(self.true.noise_correlation, correlation[0])
            correlation /= max(explained / priors.NEAR_COPY, 1) ** 0.5
        return correlation

    def columns(self, weights: Floats) -> Floats:
        """(2, K, T + n + 1): the terms, the n nuisance columns and the outcome, less a covariate fit with `weights`.

        The nuisance columns are the intercept, and the parts of the KPI's noise that the candidates' noise reveals
        through the given correlations and through the unknown ones.
        """
        columns, data = self.raw_columns, self.data
        if data.design.shape[1] == 1 and data.level is None:
            return columns
        total = weights.sum(axis=0) + priors.RIDGE * weights.max()
        blended = columns[0] + (weights[1] / total)[:, None] * (columns[1] - columns[0])
        centred = columns - CovariateFit(blended, data.design, data.level, total).predicted
        centred[..., self.loadings.shape[1]] = 1
        return centred

    @cached_property
    def raw_columns(self) -> Floats:
        """The `columns` before that covariate fit."""
        data = self.data
        revealed = data.se[:, :1] * data.se[:, 1:] * self.true.scores
        known = np.vecdot(revealed, np.nan_to_num(data.correlation[:, 0, 1:]))
        rest = np.column_stack(
            [
                np.ones(len(known)),
                priors.GIVEN_CORRELATION_SD * known,
                revealed @ self.correlation_basis,
                data.effects[:, 0] - known,
            ]
        )
        real, smooth = self.true.means
        terms = smooth @ self.loadings + np.stack([real - smooth, 0 * real]) @ self._jumping
        terms *= 1 if self.active is None else self.active
        return np.concatenate([terms, np.stack([rest, rest])], axis=2)

    def without(self, trials: Mask) -> "Regression":
        """The regression in which these trials (K,) have no weight."""
        return replace(self, weight=self.weight * ~trials)

    def fit(self, starts: list[Start], weights: Floats, nuisance: Floats) -> list[SetFit]:
        """Fit each set by EM, with Laplace's approximation. `weights` and `nuisance` are from the best fit so far."""
        used = sorted({term for terms, _ in starts for term in terms})
        count, size, df = len(starts), len(used), priors.RESIDUAL_DF
        columns = self.columns(weights).reshape(weights.size, -1)
        design, outcome = np.column_stack([columns[:, used], columns[:, self.loadings.shape[1] : -1]]), columns[:, -1]
        # All sets share one design, in which each has its own `free` coefficients.
        coef, free = np.zeros((count, design.shape[1])), np.tile(np.arange(design.shape[1]) >= size, (count, 1))
        for row, (terms, slopes) in enumerate(starts):
            places = np.searchsorted(used, terms)
            coef[row, places], free[row, places] = slopes, True
        inside, pull = free[:, :size], weights.ravel() * design[:, size:].T
        unexplained = outcome[:, None] - design @ coef.T
        coef[:, size:] = np.linalg.solve(pull @ design[:, size:] + np.eye(len(nuisance)), pull @ unexplained).T
        sampling_form, temperature_form, reach = self.quadratic_forms(used, nuisance, weights)
        has_jump = inside @ (self.true.jumps @ np.abs(self._jumping[:, used]) > 0).T
        rates, slope_variance = (
            FaultRates(self.suspicion, self.weight, has_jump, self.robust),
            self.slope_variance[used],
        )

        possible = np.concatenate([self.weight > 0, has_jump.any(axis=0)])  # the readings that can have any weight
        rows = design[possible]

        for step in range(priors.STEPS + 1):
            slopes = coef[:, :size]
            contrast = np.column_stack([slopes, np.ones(count)])
            products = (contrast[:, :, None] * contrast[:, None, :]).reshape(count, -1)
            sampling = np.maximum(products @ sampling_form.T, 0).reshape(count, 2, -1)
            predicted = (slopes @ design[:, :size].T).reshape(count, 2, -1)
            residuals = (outcome - coef @ design.T).reshape(count, 2, -1)
            if not step:
                spread = VarianceComponents(residuals**2, sampling, self.true.scale, is_noise_given=len(nuisance) == 2)
            variance = spread.variance(sampling, predicted, self.true.scale)
            responsibilities, density = rates.posterior(t_density(residuals**2, variance, df))
            counted = responsibilities[:, :2] * self.weight
            weights = counted * (df + 1) / (df * variance + residuals**2)
            prior = np.ones_like(coef)
            prior[:, :size] = (priors.SLOPE_DF + 1) / (priors.SLOPE_DF * slope_variance + slopes**2)
            rooted = (np.sqrt(own[possible, None]) * rows for own in weights.reshape(count, -1))
            information = np.array([each.T @ each for each in rooted])
            information = information * (free[:, :, None] & free[:, None, :]) + prior[:, None] * np.eye(free.shape[1])
            cov = np.linalg.inv(information)
            if step < priors.STEPS:
                coef = (cov @ (weights.reshape(count, -1) * outcome @ design * free)[..., None])[..., 0]
                # As in REML, the trials count for less by the degrees of freedom that the coefficients take.
                spent = np.sum(1 - prior * np.einsum("nii->ni", cov), axis=1) / (counted.sum(axis=(1, 2)) + 1)
                spread.update(weights * residuals**2, counted * (1 - spent[:, None, None]), sampling, predicted)
                rates.update(responsibilities)

        temperature = 1 + (products @ temperature_form) * (weights.sum(axis=1) @ reach)
        slope_prior = t_density(slopes**2, slope_variance, priors.SLOPE_DF) * np.sqrt(2 * np.pi * CURVATURE)
        log_occam = np.sum(inside * np.log(slope_prior), axis=1) + rates.log_prior + spread.log_prior
        log_occam += self.log_cancelling_prior(np.tile(used, (count, 1)).astype(np.intp), slopes)
        log_occam += inside.any(axis=1) * np.log(temperature) / 2 - np.sum(coef[:, size:] ** 2, axis=1) / 2
        log_occam += (np.sum(~free * np.log(prior), axis=1) - np.linalg.slogdet(information)[1]) / 2
        usual_variance = CURVATURE * spread.variance(sampling, predicted, 1.0)
        return [
            SetFit(
                terms=terms,
                size=len(terms) - max(int(self.only_measured[list(terms)].sum()) - 1, 0),
                slopes=slopes[row, inside[row]],
                cov=cov[row, :size, :size][np.ix_(inside[row], inside[row])] * CURVATURE * temperature[row],
                nuisance=coef[row, size:],
                nuisance_cov=cov[row, size:, size:] * CURVATURE * temperature[row],
                log_densities=np.log(density[row]),
                log_likelihood=float(self.weight @ np.log(density[row])),
                log_occam=float(log_occam[row]),
                temperature=float(temperature[row]),
                responsibilities=responsibilities[row],
                residuals=residuals[row],
                variance=usual_variance[row],
                sampling=sampling[row],
                predicted=predicted[row],
                weights=weights[row],
            )
            for row, (terms, _) in enumerate(starts)
        ]

    @cached_property
    def _jumping(self) -> Floats:
        """(p, T), the loadings by which jumps enter. A jump is a follower's own, so none enters an unlisted cause."""
        return self.loadings * ~self.is_latent

    def quadratic_forms(self, used: list[int], nuisance: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Two flattened forms in (slopes, 1), and each trial's reach (K,).

        The first form (2K, ·) is the KPI's sampling variance given the candidates. The second, times the weighted sum
        of reaches, is the temperature less 1. An error δΛ moves a prediction by scale · scores′ δΛ a, where a is the
        part of the slopes that does not pass to the measured effects. The temperature adds the variance of that to
        the residual's, as the Anderson–Rubin test does. δΛ is symmetric, which doubles it along a slope.
        """
        data, true, loadings = self.data, self.true, self.loadings[:, used]
        active = np.ones((1, len(used))) if self.active is None else self.active[:, used]
        shared = data.se[:, :1] * data.se[:, 1:] * self.kpi_correlation(nuisance)
        through = true.with_measured(loadings, self._jumping[:, used]) * active[:, None, :]
        loadings = loadings * active[:, None, :]
        total = np.zeros((2, len(shared), len(used) + 1, len(used) + 1))
        total[..., :-1, :-1], total[..., -1, -1] = loadings.mT @ through, data.se[:, 0] ** 2
        through = np.concatenate([through, np.stack([shared, shared])[..., None]], axis=3)
        passed = true.precision @ through
        unexplained = total - through.mT @ passed
        held = np.pad(loadings, ((0, 0), (0, 0), (0, 1))) - passed[0]
        # What Λ would impute from a metric that no trial measures beside this one is for the stand-ins to weigh.
        held[..., :-1] *= (data.seen[:, 1:] | ~data.apart.any(axis=1))[:, None, :] @ (self.loadings[:, used] != 0)
        reach = true.scale**2 * np.vecdot(true.scores @ true.covariance_error, true.scores)
        held = weighted_sum((counted := weights.sum(axis=0) * reach) / (counted.sum() + 1e-300), held)
        lambda_error = 2 * held.T @ true.covariance_error @ held * data.weight.sum() / len(self.loadings)
        return unexplained.reshape(2 * len(shared), -1), lambda_error.ravel(), reach

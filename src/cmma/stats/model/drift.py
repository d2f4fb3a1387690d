"""Drift: a link to the KPI that changed at some date."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cmma.stats.estimators.fit import Estimate
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.regression import SetFit
from cmma.stats.model.search import Quadratic, log_evidence
from cmma.stats.trials import Floats


@dataclass(frozen=True)
class Drift:
    """The slopes of `metric` before the day `since` and from then on, in the metrics' units.

    `fit` is the regression that has both, so it can judge the trials of both periods.
    """

    metric: str
    since: float
    earlier: Estimate
    recent: Estimate
    fit: SetFit


def find_drift(model: Model, day: Floats) -> list[Drift]:
    """Test the causes of the best set, and the likeliest other candidate. A trial with no `day` counts as early."""
    day, posterior = day[model.data.rows], model.posterior
    if np.isfinite(day).sum() < 2 * priors.FEWEST_TOGETHER:
        return []
    cuts = np.unique(np.nanquantile(day, priors.DRIFT_QUANTILES, method="higher"))
    if not len(cuts := cuts[cuts > np.nanmin(day)]):
        return []
    is_straight = (model.terms.parent < 0) & ~model.terms.is_latent
    suspects = [term for term in model.best.terms if is_straight[term]]
    held = {name for term in suspects for name in model.terms.metrics[term]}
    others = sorted(set(posterior.candidates) - held, key=lambda name: (-posterior.probability(name), name))
    suspects += [term for name in others if is_straight[term := model.data.names.index(name) - 1]][:1]
    return [drift for term in suspects if (drift := _change_point(model, term, day, cuts))]


def _change_point(model: Model, term: int, day: Floats, cuts: Floats) -> Drift | None:
    """A change is one more term, which acts from a cut on. Its prior is that of a further cause, shared by the cuts."""
    best, whole = model.best, model.regression
    base = [*(other for other in best.terms if other != term), term]
    terms, size = base + [term] * len(cuts), len(base)
    active = np.column_stack([np.ones((len(day), size)), day[:, None] >= cuts])
    regression = replace(whole, loadings=whole.loadings[:, terms], is_latent=whole.is_latent[terms], active=active)
    sets = [range(size - 1), range(size), *((*range(size), cut) for cut in range(size, len(terms)))]
    quadratic = Quadratic.at(regression, best.weights)
    starts = [(tuple(one), quadratic.solve(np.array([one], np.intp))[1][0]) for one in sets]
    fits = regression.fit(starts, best.weights, best.nuisance)
    evidence = log_evidence(fits, max(len(model.terms.parent), size + 1))
    evidence[2:] -= np.log(len(cuts))
    if special.softmax(evidence)[2:].sum() < priors.CREDIBLE:
        return None
    cut = int(evidence[2:].argmax())
    fit, members = fits[2 + cut], model.terms.metrics[term]
    # The slope of a group of near-copies is given for all of them together, under the name of the likeliest.
    metric = max(members, key=model.posterior.probability)
    column, covariance = model.data.names.index(metric), whole.true.covariance
    along = covariance[column - 1] @ whole.loadings[:, term] / covariance[column - 1, column - 1]
    per_unit = along * model.data.units[0] / model.data.units[column]
    earlier, recent = (
        Estimate(float(w @ fit.slopes[-2:]), float(w @ fit.cov[-2:, -2:] @ w) ** 0.5, model.df)
        for w in per_unit * np.tri(2)
    )
    return Drift(metric, float(cuts[cut]), earlier, recent, replace(fit, terms=tuple(base)))

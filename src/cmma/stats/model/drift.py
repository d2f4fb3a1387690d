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

    `fit` is the regression that has every change, so it can judge the trials of all periods.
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
    changes: dict[int, float] = {}
    # The clearest change comes first, as one link that changed can make another seem to.
    while tests := [_change_point(model, changes, term, day, cuts) for term in suspects if term not in changes]:
        odds, term, since, fit = max(tests, key=lambda test: test[0])
        if special.expit(odds) < priors.CREDIBLE:
            break
        changes[term], final = since, fit
    return [_drift(model, since, term, final) for term, since in changes.items()]


def _change_point(
    model: Model, changes: dict[int, float], term: int, day: Floats, cuts: Floats
) -> tuple[float, int, float, SetFit]:
    """The log odds that `term` changed beside the known `changes`; the term; its likeliest cut; and the fit there.

    A change is one more term, which acts from a cut on. Its prior is that of a further cause, shared by the cuts.
    """
    best, whole, steady = model.best, model.regression, list(dict.fromkeys([*model.best.terms, *changes, term]))
    terms, size = [*steady, *changes, *[term] * len(cuts)], len(steady) + len(changes)
    active = np.column_stack([np.ones((len(day), len(steady))), day[:, None] >= [*changes.values(), *cuts]])
    regression = replace(whole, loadings=whole.loadings[:, terms], is_latent=whole.is_latent[terms], active=active)
    needed = list(range(size))
    sets = [
        [index for index in needed if terms[index] != term],
        needed,
        *([*needed, cut] for cut in range(size, len(terms))),
    ]
    quadratic = Quadratic.at(regression, best.weights)
    starts = [(tuple(columns), quadratic.solve(np.array([columns], np.intp))[1][0]) for columns in sets]
    fits = regression.fit(starts, best.weights, best.nuisance)
    evidence = log_evidence(fits, max(len(model.terms.parent), size + 1))
    cut = int(evidence[2:].argmax())
    odds = special.logsumexp(evidence[2:]) - np.log(len(cuts)) - special.logsumexp(evidence[:2])
    return odds, term, float(cuts[cut]), replace(fits[2 + cut], terms=tuple(terms[index] for index in sets[2 + cut]))


def _drift(model: Model, since: float, term: int, fit: SetFit) -> Drift:
    """`fit` has the term twice: for all trials, and for the change. Near-copies go under the likeliest's name."""
    metric, covariance = (
        max(model.terms.metrics[term], key=model.posterior.probability),
        model.regression.true.covariance,
    )
    column, indices = model.data.names.index(metric) - 1, np.flatnonzero(np.array(fit.terms) == term)
    along = covariance[column] @ model.terms.loadings[:, term] / covariance[column, column]
    earlier, recent = (
        Estimate(
            float(weights @ fit.slopes[indices]),
            float(weights @ fit.cov[np.ix_(indices, indices)] @ weights) ** 0.5,
            model.df,
        )
        for weights in np.tri(2) * along * model.data.units[0] / model.data.units[1 + column]
    )
    return Drift(metric, since, earlier, recent, fit)

"""Links to the KPI that differ among trials: from some date on, which is drift, or in one area of the product.

Either is one more term, which acts only in some trials. Its prior is that of a further cause, shared by all the ways
to split the trials.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.regression import SetFit
from cmma.stats.model.search import Quadratic, log_evidence
from cmma.stats.trials import Mask


@dataclass(frozen=True)
class Drift:
    """The slopes of `metric` before the day `since` and from then on, in the metrics' units."""

    metric: str
    since: float
    earlier: Estimate
    recent: Estimate


@dataclass(frozen=True)
class Splits:
    """`covariate` is the one by whose levels links differ. `fit` has every difference, so it can judge all trials."""

    drifts: list[Drift] = field(default_factory=list)
    covariate: str | None = None
    fit: SetFit | None = None


@dataclass(frozen=True)
class _Subset:
    """The model's trials (K,) at one level of a `covariate`, or those `since` a day."""

    trials: Mask
    covariate: str | None = None
    since: float | None = None


_Change = tuple[int, _Subset]


def find_splits(model: Model, archive: Archive) -> Splits:
    """Test the causes of the best set, and the likeliest other candidate."""
    periods, areas = _periods(archive), _areas(archive)
    changes: list[_Change] = []
    covariate, final = None, None
    # The clearest change comes first, as one link that differs can make another seem to.
    while len(changes) < priors.MOST_CAUSES:
        tests = [
            _test(model, changes, term, options)
            for subsets in (periods, [area for area in areas if covariate in (None, area.covariate)])
            for term in _suspects(model, subsets)
            if (options := [subset for subset in subsets if _is_new(term, subset, changes)])
        ]
        if not tests or special.expit((best := max(tests, key=lambda test: test[0]))[0]) < priors.CREDIBLE:
            break
        _, change, final = best
        changes, covariate = [*changes, change], covariate or change[1].covariate
    drifts = [
        _drift(model, subset.since, final, [final.terms.index(term), index - len(changes)])
        for index, (term, subset) in enumerate(changes)
        if final and subset.since is not None
    ]
    return Splits(drifts, covariate, final)


def levels_with_trials(archive: Archive, covariate: str, fewest: int = priors.FEWEST_TOGETHER) -> list[str]:
    """Those that are large enough to be an area, the largest first."""
    sizes = Counter(sorted(archive.covariates[covariate][archive.rows()].tolist()))
    return [level for level, size in sizes.most_common(priors.MOST_AREAS) if size >= fewest]


def _periods(archive: Archive) -> list[_Subset]:
    """A trial with no day counts as early."""
    if archive.day is None or np.isfinite(day := archive.day[archive.rows()]).sum() < 2 * priors.FEWEST_TOGETHER:
        return []
    cuts = np.unique(np.nanquantile(day, priors.DRIFT_QUANTILES, method="higher"))
    return [_Subset(day >= cut, since=float(cut)) for cut in cuts[cuts > np.nanmin(day)]]


def _areas(archive: Archive) -> list[_Subset]:
    areas = [
        _Subset(values[archive.rows()] == level, covariate=name)
        for name, values in archive.covariates.items()
        if values.dtype.kind != "f"
        for level in levels_with_trials(archive, name)
    ]
    areas = [area for area in areas if np.count_nonzero(~area.trials) >= priors.FEWEST_TOGETHER]
    return sorted(areas, key=lambda area: -area.trials.sum())[: 2 * priors.MOST_AREAS]


def _is_new(term: int, subset: _Subset, changes: list[_Change]) -> bool:
    """A link changes on one day at most, and once in an area."""
    own = [known for changed, known in changes if changed == term]
    return not any(known is subset or None not in (known.since, subset.since) for known in own)


def _suspects(model: Model, subsets: list[_Subset]) -> list[int]:
    """The straight terms of the best set, and the other candidate that best explains the residuals of any subset."""
    if not subsets:
        return []
    best, terms = model.best, model.terms
    suspects = [term for term in best.terms if terms.is_straight[term]]
    held = {name for term in suspects for name in terms.metrics[term]}
    others = [
        term for term in range(len(terms.loadings)) if terms.is_straight[term] and held.isdisjoint(terms.metrics[term])
    ]
    if not others:
        return suspects
    columns = model.regression.columns(best.weights)[..., others]
    inside = np.array([trials for subset in subsets for trials in (subset.trials, ~subset.trials)])
    pull, size = (np.sum(best.weights[..., None] * columns * by, axis=0) for by in (best.residuals[..., None], columns))
    return [*suspects, others[((inside @ pull) ** 2 / (inside @ size + 1)).max(axis=0).argmax()]]


def _test(model: Model, changes: list[_Change], term: int, subsets: list[_Subset]) -> tuple[float, _Change, SetFit]:
    """The log odds that `term` differs in a subset, beside the known `changes`; the likeliest change; and its fit."""
    best, whole = model.best, model.regression
    steady = list(dict.fromkeys([*best.terms, *(changed for changed, _ in changes), term]))
    added = [*changes, *((term, subset) for subset in subsets)]
    terms, size = [*steady, *(changed for changed, _ in added)], len(steady) + len(changes)
    active = np.column_stack([np.ones((len(whole.weight), len(steady))), *(subset.trials for _, subset in added)])
    active *= 1 if whole.active is None else whole.active[:, terms]
    regression = replace(
        whole,
        loadings=whole.loadings[:, terms],
        is_latent=whole.is_latent[terms],
        only_measured=np.zeros(len(terms), bool),
        active=active,
    )
    needed = list(range(size))
    sets = [
        [index for index in needed if terms[index] != term],
        needed,
        *([*needed, index] for index in range(size, len(terms))),
    ]
    quadratic = Quadratic.at(regression, best.weights)
    starts = [(tuple(columns), quadratic.solve(np.array([columns], np.intp))[1][0]) for columns in sets]
    fits = regression.fit(starts, best.weights, best.nuisance)
    evidence = log_evidence(fits, max(len(model.terms.parent), size + 1))
    found = int(evidence[2:].argmax())
    odds = special.logsumexp(evidence[2:]) - np.log(len(subsets)) - special.logsumexp(evidence[:2])
    odds += np.log(priors.AREA_ODDS) * (subsets[found].covariate is not None)
    return (
        odds,
        (term, subsets[found]),
        replace(fits[2 + found], terms=tuple(terms[index] for index in sets[2 + found])),
    )


def _drift(model: Model, since: float, fit: SetFit, indices: list[int]) -> Drift:
    """`fit` has a term at both `indices`: for all trials, and for the change. Near-copies go by the likeliest."""
    term, covariance = fit.terms[indices[0]], model.regression.true.covariance
    metric = max(model.terms.metrics[term], key=model.posterior.probability)
    column = model.data.names.index(metric) - 1
    along = covariance[column] @ model.terms.loadings[:, term] / covariance[column, column]
    earlier, recent = (
        Estimate(
            float(weights @ fit.slopes[indices]),
            float(weights @ fit.cov[np.ix_(indices, indices)] @ weights) ** 0.5,
            model.df,
        )
        for weights in np.tri(2) * along * model.data.units[0] / model.data.units[1 + column]
    )
    return Drift(metric, since, earlier, recent)

"""Keeping a follower from winning. It predicts the KPI as well as a cause does, until tests move it alone."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.direction import Direction
from cmma.stats.trials import Floats, Mask


def direction_of(model: Model, first: Floats, second: Floats, weight: Floats) -> Direction:
    """For two combinations (m,) of the model's columns, from the trials with any `weight` (K,) that measure both."""
    data, both = model.data, np.column_stack([first, second])
    used = np.flatnonzero(both.any(axis=1))
    given = data.correlation[:, used][:, :, used]
    errors = data.se[:, used, None] * both[used]
    noise = errors.mT @ np.where(np.isnan(given), model.noise_correlation[np.ix_(used, used)], given) @ errors
    if np.isnan(given).any():
        noise[:, 0, 1] = noise[:, 1, 0] = np.nan
    return Direction(data.effects @ both, noise, weight * data.seen[:, used].all(axis=1))


def toward_kpi(model: Model, term: int) -> Direction:
    """For one term, once the parts of the others in its best set are taken out of the KPI."""
    causes, loadings = model.posterior.best_with(term), model.terms.loadings
    rest = np.append(1, -loadings[:, list(causes.terms)] @ (causes.slopes * (np.array(causes.terms) != term)))
    weight = model.regression.weight * (1 - model.regression.suspicion.outage * model.regression.robust)
    # A move far past any that the KPI followed is a logging change, unless there are many.
    sizes = np.abs(model.data.effects[:, 1:] @ loadings[:, term])
    is_gross = sizes > 2 * sizes[model.best.responsibilities[0] > 0.5].max(initial=0)
    weight *= ~is_gross | (is_gross.mean() >= priors.MOST_LOGGING)
    return direction_of(model, np.append(0, loadings[:, term]), rest, weight)


def without_followers(model: Model, archive: Archive) -> Model:
    """The model in which no refuted candidate is a cause.

    A leader that is not refuted may still be a consequence of the KPI, and is then in doubt.
    """
    followers: dict[str, Mask] = {}
    current = model
    while True:
        directions = {term: toward_kpi(current, term) for term in _open_terms(current, archive)}
        if not (refuted := [term for term, direction in directions.items() if direction.is_refuted]):
            break
        term = max(refuted, key=lambda term: directions[term].moved_alone.sum())
        followers |= dict.fromkeys(
            model.terms.metrics[term], model.by_trial(directions[term].moved_alone.astype(float)) > 0
        )
        current = current.barring(followers)
    if followers:
        return _succession(replace(model, followers=followers), replace(current, followers=followers), directions)
    spread = np.sqrt(np.vecdot(model.terms.loadings.T @ model.posterior.covariance, model.terms.loadings.T))
    sizes = {term: abs(slope) * spread[term] for term, slope in zip(model.best.terms, model.best.slopes, strict=True)}
    leader = max(sizes, key=sizes.__getitem__, default=-1)
    is_open = model.regression.robust and leader in directions
    if is_open and _has_a_cause_behind_it(model, archive, leader) and not directions[leader].is_shown:
        doubted = replace(model, rival=model.barring(model.terms.metrics[leader]))
        return doubted if doubted.posterior.heirs else model
    return model


def _succession(before: Model, after: Model, directions: Mapping[int, Direction]) -> Model:
    """What takes the followers' place may be a follower too, so it stands alone only if tests show that it is not.

    If not, the two models are mixed. An heir that hardly moves with the followers only mimics them, so they then stay
    in the model, as what is seen of an unlisted cause.
    """
    doubted, posterior, metrics = replace(before, rival=after), before.posterior, before.terms.metrics
    heirs = [term for term in after.best.terms if term in directions and doubted.posterior.heirs & set(metrics[term])]
    new = [term for term in heirs if posterior.probability(*metrics[term]) < priors.CREDIBLE]
    if not heirs or any(directions[term].is_shown for term in new or heirs):
        return after
    refuted, pairs = doubted.posterior.in_doubt, product((metrics[term][0] for term in new), doubted.posterior.in_doubt)
    if not new or any(abs(posterior.correlation(*both)) > priors.RELATED for both in pairs):
        return doubted
    terms = before.terms.barring(refuted)
    terms = replace(
        terms, is_latent=terms.is_latent | (terms.parent != before.terms.parent), parent=before.terms.parent
    )
    return replace(
        before, terms=terms, followers={name: before.followers[name] for name in before.followers if name in refuted}
    )


def _open_terms(model: Model, archive: Archive) -> list[int]:
    """The terms of the drivers, but for those that the team has declared to come before the KPI."""
    names = {name for group in model.posterior.drivers for name in group} - archive.declared_before(archive.kpi)
    terms = [term for term in model.best.terms if names.issuperset(model.terms.metrics[term])]
    others = sorted(names.difference(*(model.terms.metrics[term] for term in terms)), key=model.posterior.probability)
    terms += [model.data.names.index(name) - 1 for name in others[-priors.SHORTLIST :]]
    return [term for term in terms if model.terms.is_straight[term] and model.posterior.best_with(term).terms]


def _has_a_cause_behind_it(model: Model, archive: Archive, term: int) -> bool:
    """Whether a beaten candidate looks like the KPI's cause, with this term as its consequence.

    It is the one sign of a consequence that no test has moved alone. If rival → KPI → leader, the rival keeps a link to
    the KPI beside the leader, and none to the leader beside the KPI. If the leader is the cause, it is the other way
    round. The strongest of many beaten candidates has a link by chance, so it has to show more.
    """
    posterior, names = model.posterior, model.data.names[1:]
    leader = max(model.terms.metrics[term], key=posterior.probability)
    links = dict(zip(names, np.abs(model.regression.true.covariance_z[names.index(leader)]), strict=True))
    tied = next(group for group in posterior.drivers if leader in group)
    if not (beaten := [name for name in posterior.proposed if links[name] > priors.FOLLOWS_Z and name not in tied]):
        return False
    rival, lead = max(beaten, key=links.__getitem__), priors.CHAIN_CHI2 + 2 * np.log(max(len(beaten) / 2, 1))
    others = [name for group in posterior.drivers for name in group if name not in (leader, rival)]
    is_faulty = np.any([model.is_faulty(fit) for fit in model.plausible_fits], axis=0)
    sound = archive.only(model.by_trial(model.regression.weight * ~is_faulty) > 0, robust=True)
    to_kpi = _slope(sound, archive.kpi, [rival, leader, *others])
    along = posterior.correlation(leader, rival) * model.best.slopes[model.best.terms.index(term)]
    if not (to_kpi and to_kpi.value * along > 0 and to_kpi.z**2 > lead):
        return False
    to_leader = _slope(sound, leader, [rival, archive.kpi, *others])
    return bool(to_leader and to_leader.p_value > priors.CHAIN_LEVEL and to_kpi.z**2 - to_leader.z**2 > lead)


def _slope(archive: Archive, outcome: str, terms: list[str]) -> Estimate | None:
    """Of the first term."""
    with suppress(NotEstimableError, np.linalg.LinAlgError):
        trials = archive.trials(terms, archive.correlations[0], outcome=None if outcome == archive.kpi else outcome)
        return combine(fit_corrected(trials), np.eye(len(terms))[0])
    return None

"""A robust search for the few terms that predict the KPI, which broken trials can't lead astray.

The loss is that of RAPS (Zhao, Wang, Hemani, Bowden and Small, 2020): Tukey's, of each residual over its own standard
deviation. Terms are added one at a time, because many collinear ones together can explain anything. Trials that moved
a candidate far more than is usual get little say, so the ordinary trials decide what the extreme ones are held against.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from cmma.common.terms import powers
from cmma.stats.archive import Archive
from cmma.stats.covariates import ROUNDING, residualize
from cmma.stats.estimators.leverage import without_residual
from cmma.stats.trials import Floats, Mask, residual_noise, without_zeros

TUKEY = 4.685
# The mean of t·ψ(t) under a standard normal.
_CONSISTENCY = 1 - 6 / TUKEY**2 + 15 / TUKEY**4
# A trial loses say once it moves a candidate by this many times the usual amount.
_USUAL = 3.0
_JUMP = 10.0
# Many extreme trials that agree may still earn a term its place, each with this much say.
_LEAST_SAY = 0.25
# A candidate that only this share of the trials moved can't vouch for them: outages move everything.
_FAULTY_SHARE = 0.05
_MOST_TERMS, _STEPS = 8, 8
# In a small archive, many terms are tried side by side. Their noise then has up to this many values.
_CELLS_AT_ONCE = 30_000


@dataclass(frozen=True)
class Search:
    """`terms` predict the KPI, the strongest first.

    `trusted` (K,) is false for the trials far from that prediction. It is also false for the most extreme trials,
    which could bend a fit until they agree with it, and so have to be judged by the others first.

    `jumps` has, for each candidate, the trials (K,) that moved it by many times the usual amount.
    """

    terms: list[str]
    trusted: Mask
    jumps: Mapping[str, Mask]


@dataclass(frozen=True)
class _Model:
    terms: list[str]
    effects: Floats
    noise: Floats
    coef: Floats
    intercept: float

    @cached_property
    def contrast(self) -> Floats:
        return np.concatenate([[1], -self.coef])

    @cached_property
    def residuals(self) -> Floats:
        return self.effects @ self.contrast - self.intercept

    @cached_property
    def sampling(self) -> Floats:
        return residual_noise(self.noise, self.contrast)

    def t(self, direct: float) -> Floats:
        return self.residuals / np.sqrt(self.sampling + direct)


def search(archive: Archive) -> Search:
    searcher = _Searcher(archive)
    model, direct = searcher.settle(searcher.model([], np.zeros(0), 0.0), searcher.says[0])
    while len(model.terms) < min(_MOST_TERMS, max(searcher.rows.sum() // 10, 2)):
        if not (better := searcher.with_another_term(model, direct)):
            break
        model, direct = searcher.settle(*better)
    trusted = searcher.rows.copy()
    say = searcher.says[0]
    trusted[searcher.rows] = (np.abs(model.t(direct)) <= TUKEY) & (say >= np.quantile(say, _FAULTY_SHARE))
    return Search(model.terms, trusted, {name: searcher.jumps(name) for name in searcher.powers})


class _Searcher:
    def __init__(self, archive: Archive) -> None:
        self.archive, self.rows = archive, archive.rows()
        usable = [name for name in archive.candidates if not archive.why_unrankable(name)]
        self.powers = {name: powers(name, archive.known_degree(name, with_noise=True)) for name in usable}
        self.centred = self._centre([archive.kpi, *(term for terms in self.powers.values() for term in terms)], usable)
        self.powers = {name: terms for name, terms in self.powers.items() if self._is_moved(name)}
        say = self._say(self.centred, usable)
        self.says = say, np.maximum(say, _LEAST_SAY)

    def model(self, terms: list[str], coef: Floats, intercept: float) -> _Model:
        names = [self.archive.kpi, *terms]
        known = np.column_stack([np.isfinite(self.archive.effect(name)[self.rows]) for name in names])
        noise = self.archive.noise_of(names, self.archive.correlations[0])[self.rows]
        effects = np.column_stack([self.centred[name] for name in names])
        return _Model(terms, effects, noise * known[:, :, None] * known[:, None, :], coef, intercept)

    def jumps(self, name: str) -> Mask:
        found = self.rows.copy()
        found[self.rows] = self._say(self.centred, [name]) < (_USUAL / _JUMP) ** 2
        return found

    def with_another_term(self, model: _Model, direct: float) -> tuple[_Model, Floats] | None:
        """The best model with one more term, if it is better by more than chance, and the say by which it is."""
        # A candidate's powers are tried once it is in.
        offered = [term for name, terms in self.powers.items() for term in (terms if name in model.terms else [name])]
        offered = [term for term in offered if term not in model.terms]
        at_once = max(_CELLS_AT_ONCE // (len(model.effects) * (len(model.terms) + 2) ** 2), 1)
        options = []
        for first in range(0, len(offered), at_once):
            begun = [one for term in offered[first : first + at_once] for one in self._beginnings(model, term)]
            options += _descend(begun, direct, self.says * (len(begun) // 2))
        loss = _loss(model.t(direct))
        gains = [loss - _loss(option.t(direct)) for option in options]
        chance = 2 + math.log(max(len(options), 1))
        for say in self.says:
            if options and max(totals := [float(say @ gain) for gain in gains]) > chance:
                return options[int(np.argmax(totals))], say
        return None

    def settle(self, model: _Model, say: Floats) -> tuple[_Model, float]:
        """Alternate between the coefficients and the variance of direct effects."""
        for _ in range(3):
            direct = _direct_variance(model.residuals, model.sampling, say)
            (model,) = _descend([model], direct, [say])
        return model, direct

    def _beginnings(self, model: _Model, term: str) -> tuple[_Model, _Model]:
        """One for each of `says`: where the ordinary trials lead, and where those that clearly moved the term do."""
        wider = self.model([*model.terms, term], np.append(model.coef, 0), model.intercept)
        slope = _median_ratio(model.residuals, wider.effects[:, -1], wider.noise[:, -1, -1])
        return wider, replace(wider, coef=np.append(model.coef, slope))

    def _centre(self, terms: Sequence[str], candidates: Sequence[str]) -> dict[str, Floats]:
        """Effects around a covariate fit that extreme trials don't bend. An unknown effect becomes 0, as is usual."""
        archive = self.archive
        values = np.column_stack([archive.effect(term)[self.rows] for term in terms])
        unknown, medians = np.isnan(values), np.nanmedian(values, axis=0)
        values = np.where(unknown, 0, values - medians)
        design, level, centred = archive.design(self.rows)[0], archive.level(self.rows), values
        noise = without_zeros(self._variance(archive.kpi))
        precision = 1 / (noise + _usual_variance(values[:, 0], noise))
        for _ in range(1 if design.shape[1] == 1 and level is None else 4):
            say = self._say(dict(zip(terms, centred.T, strict=True)), [archive.kpi, *candidates])
            root = (say * np.sqrt(precision))[:, None]
            centred = np.where(unknown, 0, residualize(root * values, root * design, level)[0] / root)
        return dict(zip(terms, centred.T, strict=True))

    def _say(self, centred: dict[str, Floats], metrics: Sequence[str]) -> Floats:
        """(K,), 1 for an ordinary trial. It falls with the square of the most unusual of its effects."""
        most = np.ones(self.rows.sum())
        for name in metrics:
            known = np.isfinite(self.archive.effect(name)[self.rows])
            noise = without_zeros(self._variance(name))
            usual = noise + _usual_variance(centred[name][known], noise[known])
            most = np.maximum(most, centred[name] ** 2 / np.where(usual > 0, _USUAL**2 * usual, np.inf))
        return 1 / most

    def _is_moved(self, name: str) -> bool:
        """Whether its effects vary beyond noise, even without the few that a fault could explain."""
        variance = self._variance(name)
        squares = np.sort(self.centred[name][variance > 0] ** 2 / variance[variance > 0])
        faults = min(int((squares > TUKEY**2).sum()), math.ceil(_FAULTY_SHARE * len(squares)) + 1)
        rest = squares[: len(squares) - faults]
        return len(rest) > 1 and bool(special.chdtrc(len(rest) - 1, rest.sum()) < 0.05)

    def _variance(self, name: str) -> Floats:
        return np.nan_to_num(self.archive.covariance(name, name)[self.rows])


def _descend(models: Sequence[_Model], direct: float, says: Sequence[Floats]) -> list[_Model]:
    """Improve the coefficients of n models of one size side by side, each with its own say and until it settles."""
    effects, noise, say = np.array([m.effects for m in models]), np.array([m.noise for m in models]), np.array(says)
    contrast, intercept = np.array([m.contrast for m in models]), np.array([m.intercept for m in models])
    size, going = contrast.shape[1], np.ones(len(models), bool)
    for _ in range(_STEPS):
        variance = residual_noise(noise, contrast) + direct
        residuals = (effects @ contrast[..., None])[..., 0] - intercept[:, None]
        weights = say * _tukey_weights(residuals**2 / variance) / variance
        slopes = without_residual(effects, noise, contrast, variance)
        slopes[..., 0] = 1
        weighted = slopes.mT * weights[:, None, :]
        curvature, pull = weighted @ slopes, weighted @ residuals[..., None]
        lengths = np.sqrt(curvature.diagonal(axis1=1, axis2=2))[..., None] + 1e-150
        unit = curvature / (lengths * lengths.mT) + 1e-8 * np.eye(size)
        step = (np.linalg.solve(unit, pull / lengths) / lengths)[..., 0]
        contrast[going, 1:] -= step[going, 1:]
        intercept[going] += step[going, 0]
        going &= ~(np.vecdot(step, pull[..., 0]) < 0.01)
        if not going.any():
            break
    return [replace(m, coef=-own[1:], intercept=at) for m, own, at in zip(models, contrast, intercept, strict=True)]


def _usual_variance(values: Floats, noise: Floats) -> float:
    """The variance beyond `noise` at which the median of the standardised `values` is that of a normal."""
    return max(float(np.median(values**2 / special.chdtri(1, 0.5) - noise)), 0.0)


def _tukey_weights(squares: Floats) -> Floats:
    return np.maximum(1 - squares / TUKEY**2, 0) ** 2


def _loss(t: Floats) -> Floats:
    return TUKEY**2 / 6 * (1 - np.maximum(1 - t**2 / TUKEY**2, 0) ** 3)


def _direct_variance(residuals: Floats, sampling: Floats, say: Floats) -> float:
    """The root of Σ (t·ψ(t) − δ) / variance that lies nearest below a generous estimate from the median."""
    squares = residuals**2
    floor = max(ROUNDING * float(np.median(sampling)), ROUNDING**2 * float(squares.mean()), 1e-300)

    def excess(direct: float) -> float:
        t2 = squares / (sampling + direct)
        return float(say @ ((t2 * _tukey_weights(t2) - _CONSISTENCY) / (sampling + direct)))

    high = 8 * float(np.median(squares)) + floor
    if excess(high) > 0:
        return high
    for _ in range(8):
        if excess(low := high / 3) > 0:
            return float(optimize.brentq(excess, low, high, xtol=floor, rtol=1e-6))
        high = low
    return floor


def _median_ratio(residuals: Floats, effects: Floats, variance: Floats) -> float:
    """The slope that most of the trials agree on which clearly moved the term."""
    moved = effects**2 > _USUAL**2 * variance
    if not moved.any():
        return 0.0
    return float(np.median(residuals[moved] / effects[moved]))

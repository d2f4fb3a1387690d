"""The scales that an archive can be put on. Each keeps the metrics' units, as they are at the baselines."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cmma.common.terms import metric_of, power_of
from cmma.stats.archive import Archive
from cmma.stats.trials import Floats

# A level is clear if it is this many of its trial's standard errors from zero, and nine in ten have to be.
_CLEAR, _MOSTLY = 3, 0.9
# Levels whose logarithms have a smaller standard deviation, noise aside, are even.
_EVEN = 0.05


def usable_levels(archive: Archive) -> dict[str, Floats]:
    """Each trial's level, for the metrics whose levels are known and clearly of one sign.

    The few trials whose own level is unknown, or can't be told from zero, take the median.
    """
    usable = {}
    for metric in archive.metrics:
        rows, baseline = archive.rows(metric), archive.baselines.get(metric, 0)
        if metric in archive.levels and baseline and rows.any():
            variance = np.nan_to_num(archive.covariance(metric, metric))
            level = _divisor(archive, metric, variance)
            clear = rows & (np.sign(baseline) * level > _CLEAR * np.sqrt(variance))
            if metric in archive.given_as_share:
                level = np.where(archive.given_as_share[metric], baseline, level)
                clear |= rows & archive.given_as_share[metric]
            if clear.sum() >= _MOSTLY * rows.sum():
                usable[metric] = np.where(clear, level, np.median(level[clear]))
    return usable


def _divisor(archive: Archive, metric: str, variance: Floats) -> Floats:
    """The mean of both arms, less the treatment's effect as far as that is clearly real.

    The control's mean alone would bring in its noise, which all metrics share. The mean of both arms alone would
    understate large effects.
    """
    effect = archive.effect(metric)
    real = effect**2 / np.maximum(effect**2 + _CLEAR**2 * variance, 1e-300)
    return archive.levels[metric] - archive.control_share * effect * real


def are_even(archive: Archive, levels: Mapping[str, Floats]) -> bool:
    """Whether the controls' levels differ so little that every scale gives the same answer."""
    for metric, level in levels.items():
        control = _control_level(archive, metric)
        rows = archive.rows(metric) & (control / level > 0)
        noise = np.nan_to_num(archive.covariance(metric, metric) * archive.control_share / level**2)[rows]
        if rows.any() and np.var(np.log(np.abs(control[rows]))) > _EVEN**2 + 2 * noise.mean():
            return False
    return True


def relative(archive: Archive, levels: Mapping[str, Floats]) -> Archive:
    """Each effect as a share of its own trial's level. A metric without usable levels stays as it is."""
    factors, baselines = {}, dict(archive.baselines)
    for term in archive.effects:
        if (metric := metric_of(term)) in levels:
            factors[term] = (archive.baselines[metric] / levels[metric]) ** power_of(term)
            if term != metric and term in baselines and term in archive.levels:
                # A power's mean over uneven experiments says more about their levels than about its shape.
                shapes = (_control_level(archive, term) * factors[term])[archive.rows(metric)]
                ratios = (_control_level(archive, metric) / levels[metric])[archive.rows(metric)] ** power_of(term)
                if (known := np.isfinite(shapes) & (ratios > 0)).any():
                    baselines[term] = float(np.mean(shapes[known] / ratios[known]))
    return replace(_times(archive, factors), baselines=baselines)


def per_kpi_level(archive: Archive, levels: Mapping[str, Floats]) -> Archive:
    """Every effect over the KPI's level. Slopes stay absolute, while direct effects are in proportion to the level."""
    return _times(archive, dict.fromkeys(archive.effects, archive.baselines[archive.kpi] / levels[archive.kpi]))


def _control_level(archive: Archive, term: str) -> Floats:
    return archive.levels[term] - archive.control_share * archive.effect(term)


def _times(archive: Archive, factors: Mapping[str, Floats]) -> Archive:
    """The archive with each term's effects multiplied by its `factors` (K,), and its noise to match."""

    def factor(term: str) -> Floats | float:
        return factors.get(term, 1.0)

    return replace(
        archive,
        effects={term: values * factor(term) for term, values in archive.effects.items()},
        noise={(a, b): values * factor(a) * factor(b) for (a, b), values in archive.noise.items()},
        null_variance={name: values * factor(name) ** 2 for name, values in archive.null_variance.items()},
    )

"""Periods of one allocation, found by binary segmentation of the arms' counts by day of first exposure."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

Counts = NDArray[np.float64]

# As for a sample-ratio mismatch: at most one steady experiment in 1,000 is cut by chance.
_LEVEL = 0.001
# Once the allocation is known to have changed, a needless cut costs next to nothing, and a missed one leaves a bias.
_LATER_LEVEL = 0.05
# A variance from fewer units than this is too rough to be worth a cut that may be needless.
_FEWEST = 5
# A treatment can itself move a unit's first day of activity, but hardly so far that an arm's odds change by half.
_CLEAR_CHANGE = 1.5


def find_periods(counts: Counts, *, by_activity: bool = False, only_certain: bool = False) -> list[int]:
    """The rows of `counts` (days, arms) at which a period starts. A steady allocation gives [0].

    Args:
        by_activity: Whether the days are those of units' first activity, so that only a clear change counts.
        only_certain: Whether every cut must be as certain as the first.
    """
    cut, p_value = _best_cut(counts)
    if p_value * (len(counts) - 1) >= _LEVEL or not cut or (by_activity and not _is_clear(counts, cut)):
        return [0]
    starts, unsettled = [0, cut], [(0, cut), (cut, len(counts))]
    while unsettled:
        first, stop = unsettled.pop()
        part = counts[first:stop]
        cut, p_value = _best_cut(part)
        is_certain = p_value * (len(part) - 1) < _LEVEL
        if cut and (is_certain or (not only_certain and p_value < _LATER_LEVEL and _is_harmless(part, cut))):
            starts.append(first + cut)
            unsettled += [(first, first + cut), (first + cut, stop)]
    return sorted(starts)


def _best_cut(counts: Counts) -> tuple[int, float]:
    """The row from which the allocation differs most from the rows before, by the G-test, and that test's p-value.

    A change that is later undone hardly shows in any one cut, so each day is also set against all the others.
    """
    counts = counts[:, counts.any(axis=0)]
    days, arms = counts.shape
    if days < 2 or arms < 2:
        return 0, 1.0
    total, parts = counts.sum(axis=0), np.vstack([counts.cumsum(axis=0)[:-1], counts[1:-1]])
    gains = 2 * (_log_likelihood(parts) + _log_likelihood(total - parts) - _log_likelihood(total))
    best = int(gains.argmax())
    cut = best + 1 if best < days - 1 else best - days + 2
    return cut, float(special.chdtrc(arms - 1, max(gains[best], 0))) * len(parts) / (days - 1)


def _log_likelihood(counts: Counts) -> Counts:
    """Of each row, under the multinomial distribution that fits it best."""
    total = counts.sum(axis=-1)
    return np.asarray(special.xlogy(counts, counts).sum(axis=-1) - special.xlogy(total, total))


def _is_harmless(counts: Counts, cut: int) -> bool:
    """Whether each arm that has units keeps enough of them on both sides of the cut to be compared there."""
    fewer = np.minimum(counts[:cut].sum(axis=0), counts[cut:].sum(axis=0))
    return bool((fewer[counts.any(axis=0)] >= _FEWEST).all())


def _is_clear(counts: Counts, cut: int) -> bool:
    ratios = (counts[:cut].sum(axis=0) + 0.5) / (counts[cut:].sum(axis=0) + 0.5)
    return bool(ratios.max() >= _CLEAR_CHANGE * ratios.min())

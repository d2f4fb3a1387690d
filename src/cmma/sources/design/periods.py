"""Periods of one allocation, found by binary segmentation of the arms' counts by day of first exposure."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

Counts = NDArray[np.float64]

# As for a sample-ratio mismatch: a change is certain in at most one steady experiment in 1,000.
_LEVEL = 0.001
# A drift in the split biases a comparison long before it is certain, and a needless cut costs next to nothing.
# So one steady experiment in twenty is cut, and after the first cut a slight sign is enough.
_DRIFT_LEVELS = 0.05, 0.3
# A cut that may be needless has to leave each arm so many units on both sides: the first cut, and any later one.
_FEWEST = 15, 3
# A treatment can itself move a unit's first day of activity, but hardly so far that an arm's odds change by half.
_CLEAR_CHANGE = 1.5


def find_periods(counts: Counts, *, by_activity: bool = False, only_certain: bool = False) -> list[int]:
    """The rows of `counts` (days, arms) at which a period starts. With no sign of a change, that is [0].

    Args:
        by_activity: Whether the days are those of units' first activity, so that only a clear change counts.
        only_certain: Whether a cut has to be certain, and not just likely enough to allow for.
    """
    starts, unsettled = [0], [(0, len(counts))]
    while unsettled:
        first, stop = unsettled.pop()
        part, is_first = counts[first:stop], len(starts) == 1
        cut, p_value = _best_cut(part)
        if p_value * (len(part) - 1) >= _LEVEL:
            is_doubtful = only_certain or (is_first and by_activity)
            cut = (
                0
                if is_doubtful or _drift(part) >= _DRIFT_LEVELS[not is_first]
                else _middle(part, _FEWEST[not is_first])
            )
        if cut and not (is_first and by_activity and not _is_clear(part, cut)):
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


def _drift(counts: Counts) -> float:
    """The p-value of the Cochran-Armitage test that the arms' units came equally early."""
    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2 or np.count_nonzero(by_day := counts.sum(axis=1)) < 2:
        return 1.0
    days = np.arange(len(counts)) - np.average(np.arange(len(counts)), weights=by_day)
    between = ((days @ counts) ** 2 / counts.sum(axis=0)).sum()
    return float(special.chdtrc(counts.shape[1] - 1, between / np.average(days**2, weights=by_day)))


def _middle(counts: Counts, enough: int) -> int:
    """The cut that leaves most units to the smallest arm on its smaller side, or 0 if that is too few."""
    before = counts[:, counts.any(axis=0)].cumsum(axis=0)
    fewest = np.minimum(before, before[-1] - before).min(axis=1)
    return int(fewest.argmax()) + 1 if fewest.max() >= enough else 0


def _is_clear(counts: Counts, cut: int) -> bool:
    ratios = (counts[:cut].sum(axis=0) + 0.5) / (counts[cut:].sum(axis=0) + 0.5)
    return bool(ratios.max() >= _CLEAR_CHANGE * ratios.min())

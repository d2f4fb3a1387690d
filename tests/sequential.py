"""Deciding whether a scenario meets a target, on no more simulated archives than that takes."""

import math
from itertools import chain

import numpy as np

from cmma.simulation.study import Outcomes

# Wald's bound: a share that is at its target, or clearly past it, is misjudged about one time in 50.
_BOUND, _BATCH, _MOST = math.log(50), 10, 60


def is_rare(failures, allowed):
    """Wald's sequential test on a stream of booleans. "Clearly past" is 7% for 2% allowed, and 16% for 8%."""
    broken, log_odds = 1.5 * allowed + 0.04, 0
    for has_failed in failures:
        log_odds += math.log(broken / allowed if has_failed else (1 - broken) / (1 - allowed))
        if abs(log_odds) > _BOUND:
            break
    return log_odds < 0


def failure_of(target):
    """For a share: the value that counts against it, and how often that may occur."""
    return (False, 1 - target.low) if target.low > 0 else (True, target.high)


def meets(scenario, measure, replicates):
    (target,) = (target for target in scenario.targets if target.statistic == measure)
    first = next(replicates)
    rows, stream = [], chain([first], replicates)
    if isinstance(first.get(measure), bool | np.bool_):
        bad, allowed = failure_of(target)
        return is_rare((row[measure] == bad for row in stream if measure in row), allowed)
    # A mean or a ratio is drawn until it is three standard errors from its bounds. A close call is given two.
    while True:
        rows += [next(stream) for _ in range(_BATCH)]
        value, error = Outcomes(rows).mean(measure)
        room = min(value - target.low, target.high - value)
        if abs(room) > 3 * error or len(rows) >= _MOST:
            return room > -2 * error

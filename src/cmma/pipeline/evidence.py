"""Until the forecast takes the backtest as it is."""

from cmma.stats.evidence.proxy import Backtest


def held_out(found: Backtest) -> Backtest:
    return found

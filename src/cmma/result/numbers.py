"""Numbers in words, rounded to what their intervals support."""

import math

from cmma.stats.parts import Quantity


def with_interval(quantity: Quantity, *, percent: bool = False, scale: float = 1.0) -> str:
    """Such as `6.1% (5.2% to 7.0%)`."""
    value, low, high = rounded(quantity, percent=percent, scale=scale)
    return f"{value} ({low} to {high})"


def rounded(quantity: Quantity, *, percent: bool = False, scale: float = 1.0) -> tuple[str, str, str]:
    """The estimate and its interval's ends, times `scale`, to the digit that the interval's width allows."""
    factor = scale * (100 if percent else 1)
    value, (low, high) = factor * quantity.estimate, sorted(factor * end for end in quantity.ci)
    largest = max(abs(low), abs(high))
    decimals = math.ceil(-math.log10(max(high - low, 1e-5 * largest) / 5)) if largest else 0
    if percent and largest < 1000:  # 65% must not read as 60%
        decimals = max(decimals, 0)
    if low * high > 0:  # an interval that excludes zero must not seem to reach it
        decimals = max(decimals, -math.floor(math.log10(2 * min(abs(low), abs(high)) * (1 - 1e-9))))

    def show(number: float) -> str:
        number = round(number, decimals) + 0.0  # adding 0.0 turns −0 into 0
        if decimals > 6 or largest >= 1e12:
            text = f"{number:.{max(decimals + math.floor(math.log10(largest)), 0) + 1}g}"
        else:
            text = f"{number:,.{max(decimals, 0)}f}"
        return _minus(f"{text}%" if percent else text)

    return show(value), show(low), show(high)


def number(value: float | None, digits: int = 3) -> str:
    """To `digits` significant digits, or a dash for None."""
    if value is None:
        return "–"
    return _minus(f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:.{digits}g}")


def percent(share: float | None, digits: int = 2) -> str:
    return "–" if share is None else number(100 * share, digits) + "%"


def chance(probability: float | None) -> str:
    """Never 0% or 100%, which no model earns."""
    if probability is None:
        return "–"
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def p_value(value: float | None) -> str:
    return "–" if value is None else "< 0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def _minus(text: str) -> str:
    return "−" + text[1:] if text.startswith("-") else text

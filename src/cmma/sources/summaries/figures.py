"""From the figures that a row gives, in whatever form, to a mean or an effect and its variance."""

import numpy as np
import pandas as pd
from scipy import special

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import quoted, words_of
from cmma.config import Source
from cmma.sources.names import relative_marks
from cmma.sources.reading import Reading
from cmma.sources.summaries.cells import Cells
from cmma.sources.summaries.layout import has_spread

_SPREADS = {
    "variance": "variance",
    "sd": "standard deviation",
    "se": "standard error",
    "se_squared": "variance",
    "margin": "margin",
}
_RATES = {"rate", "cvr", "ctr", "cr", "conversion", "proportion"}
_LOST = "variance_lost"


class _Figures:
    """One side's figures. One that the table lacks is NaN throughout."""

    def __init__(self, cells: Cells, suffix: str, source: Source) -> None:
        self.cells, self.suffix = cells, suffix
        self.columns = {role.removesuffix(suffix): c for role, c in cells.part.figures.items() if role.endswith(suffix)}
        self.own = cells.rows["metric"] == cells.rows["other_metric"]
        self.z = special.ndtri(0.5 + (source.confidence or cells.part.confidence or 0.95) / 2)
        for role in _SPREADS.keys() & self.columns.keys():
            cells.flag(
                self.own & (self[role] < 0),
                self.columns[role],
                ("negative_variance", f"is a negative {_SPREADS[role]}"),
            )

    def __getitem__(self, role: str) -> pd.Series:
        rows = self.cells.rows
        return rows[role + self.suffix] if role in self.columns else pd.Series(np.nan, rows.index)

    def squared_error(self, centre: pd.Series) -> pd.Series:
        """The squared standard error of `centre`, from whichever figure gives it."""
        low, high = self["ci_lower"], self["ci_upper"]
        if "ci_lower" in self.columns:
            slack = 0.1 * (high - low).abs()
            outside = (centre < low - slack) | (centre > high + slack) | (high < low)
            names = quoted(dict.fromkeys(self.columns[role].name for role in ("ci_lower", "ci_upper")))
            if outside.sum() > self.own.sum() / 5:
                raise InputError(
                    f"{self.cells.table.label}: in {outside.sum():,} rows the interval in {names} does not hold the "
                    "estimate, so it is about something else. Map the estimate's own spread under `columns`."
                )
            self.cells.flag(
                outside,
                self.columns["ci_lower"],
                ("unreadable_value", "starts an interval that does not hold the estimate"),
            )
        statistic = self["statistic"].fillna(pd.Series(special.ndtri(self["p_value"] / 2), centre.index))
        se = self["se"].fillna((high - low) / (2 * self.z)).fillna(self["margin"] / self.z)
        se = se.fillna(centre / statistic.where((statistic != 0) & np.isfinite(statistic) & (centre != 0)))
        return (se**2).fillna(self["se_squared"])

    def flag_zero_spread(self, lost: pd.Series) -> None:
        role = next((role for role in (*_SPREADS, "ci_lower") if role in self.columns), None)
        if role:
            self.cells.flag(
                self.own & lost,
                self.columns[role],
                (_LOST, "leaves no spread, so it was rounded away. Export more digits"),
            )

    def frame(self, variance: pd.Series, **own: pd.Series) -> pd.DataFrame:
        """Figures of a term by itself are empty in a row about two terms."""
        covariance = variance.where(self.own).fillna(self["covariance"])
        return pd.DataFrame({name: values.where(self.own) for name, values in own.items()}).assign(
            covariance=covariance
        )


def effect_figures(cells: Cells, source: Source, reading: Reading) -> pd.DataFrame:
    """The columns effect and covariance. Facts in `reading` mark the effects that are shares of the control's level."""
    given, rows = _Figures(cells, "", source), cells.rows
    variance = given.squared_error(given["effect"]).fillna(given["variance"])
    if (variance > 0).any():
        given.flag_zero_spread((variance == 0) & (given["effect"] != 0))
    found = given.frame(variance, effect=given["effect"])
    if "effect" not in given.columns or rows.empty:
        return found
    column, label = given.columns["effect"], cells.table.label
    said, filled = relative_marks(column.name), rows[given["effect"].notna() & (given["effect"] != 0)]
    with_sign = cells.text(column, filled.index).str.contains("%").groupby(filled["metric"]).mean() > 0.5
    if source.relative is None and with_sign.any() and not with_sign.all():
        raise ambiguous(
            label,
            f'"{column.name}" has a % sign for {quoted(with_sign.index[with_sign])}, and none for the other metrics',
            ("those are percentage points", {"relative": False}),
            ("all effects are shares of the control's level", {"relative": True}),
        )
    if said.in_percent and not with_sign.any() and source.relative is not False and said.is_relative:
        found = found.assign(effect=found["effect"] / 100, covariance=found["covariance"] / 100**2)
    if source.relative or (source.relative is None and (said.is_relative or with_sign.any())):
        _require_signs_alike(given, bool(with_sign.any()))
        shares = rows[given.own][["experiment", "metric"]].drop_duplicates()
        reading.add(
            "experiment_facts",
            pd.DataFrame({"experiment": shares["experiment"], "fact": "relative", "value": shares["metric"]}),
        )
        if source.relative is None:
            reading.note("read_as_relative", given.own.sum())
    elif source.relative is None and {"lift", "uplift"}.intersection(words_of(column.name)):
        reading.note("lift_read_as_absolute", given.own.sum())
    return found


def _require_signs_alike(given: _Figures, effect_has_sign: bool) -> None:
    """An effect of 2.3% beside a standard error of 0.9 leaves open what unit the second is in."""
    for role in given.columns.keys() & {"se", "margin"}:
        column = given.columns[role]
        texts = given.cells.text(column, given.cells.rows.index[given[role] > 0])
        if len(texts) and texts.str.contains("%").any() != effect_has_sign:
            raise InputError(
                f'{given.cells.table.label}: only one of "{given.columns["effect"].name}" and '
                f'"{column.name}" has % signs '
                f'("{texts.iloc[0]}"), so their units may differ. Write both in the same way.'
            )


def arm_figures(cells: Cells, suffix: str, source: Source, kpi: str, reading: Reading) -> pd.DataFrame:
    """The columns n, mean and covariance."""
    given = _Figures(cells, suffix, source)
    n = given["n"]
    mean = given["mean"].fillna(given["sum"] / n.where(n != 0))
    if "n" in given.columns and not has_spread(cells.part.figures, "arms", suffix):
        mean, variance = _without_spread(given, kpi, reading)
    else:
        variance = given["variance"].fillna(given["sd"] ** 2).fillna(n * given.squared_error(mean))
        # A metric that takes one value in an arm has a whole or a short mean; 0.0312 with no spread was rounded.
        if (is_zero := variance == 0).any():
            given.flag_zero_spread(is_zero & _differ(cells, mean, 0.5) & (mean.round(2) != mean))
        if "sum_squares" in given.columns:
            variance = variance.fillna(_from_sums(given, mean, variance.isna(), reading))
    if (is_ratio := given["denominator_sum"].fillna(0) != 0).any():
        ratio, of_ratio = _ratio(given, is_ratio)
        mean, variance = mean.mask(is_ratio, ratio), variance.mask(is_ratio, of_ratio)
    return given.frame(variance, n=n, mean=mean)


def denominators(cells: Cells, suffix: str, source: Source) -> pd.DataFrame:
    """The columns n, mean and covariance of the denominator, for the rows that are ratios."""
    given = _Figures(cells, suffix, source)
    n, total = given["n"], given["denominator_sum"]
    variance = (given["denominator_sum_squares"] - total**2 / n) / (n - 1).where(n != 1)
    return given.frame(variance, n=n, mean=total / n)[total.fillna(0) != 0]


def _differ(cells: Cells, mean: pd.Series, by_under: float) -> pd.Series:
    """Whether an experiment's means differ, though by under this share of their size."""
    alike = mean.groupby([cells.rows["experiment"], cells.rows["metric"]])
    gap = alike.transform("max") - alike.transform("min")
    return (gap > 1e-13 * mean.abs()) & (gap < by_under * mean.abs())


def _from_sums(given: _Figures, mean: pd.Series, needed: pd.Series, reading: Reading) -> pd.Series:
    n, squares, column = given["n"], given["sum_squares"], given.columns["sum_squares"]
    spread = squares - given["sum"] ** 2 / n.where(n != 0)
    error = np.finfo(float).eps * np.sqrt(n.clip(lower=1)) / 2 * squares.abs()
    # A spreadsheet shortens a long number to a few digits and an exponent.
    if not column.is_typed_number:
        parts = given.cells.text(column, n.index).str.extract(r"^\d[.,](\d{2,12})[eE]\+?(\d+)$")
        error = np.fmax(error, 10.0 ** (parts[1].astype(float) - parts[0].str.len()))
    is_constant = (spread.abs() < 1e-14 * squares) & ~_differ(given.cells, mean, 1e-4)
    needed = needed & ~is_constant & (squares != 0)
    given.cells.flag(
        needed & (spread.abs() < error),
        column,
        (_LOST, "has too few digits to give a variance. Export the variance itself"),
    )
    given.cells.flag(needed & (spread < 0), column, ("negative_variance", "is less than its sum and count allow"))
    reading.note("variance_imprecise", (needed & (spread >= error) & (spread < 100 * error)).sum())
    return spread.mask(is_constant, 0) / (n - 1).where(n != 1)


def as_rate(values: pd.Series, n: pd.Series, name: str) -> pd.Series | None:
    """The share of the `n` units that did something, if `values` can be their number, or are called a rate."""
    known, words = values.dropna(), set(words_of(name))
    if (
        words.isdisjoint(("mean", "avg", "average"))
        and ((known % 1 == 0) & (known >= 0) & ~(known > n[known.index])).all()
    ):
        return values / n
    return values if words & _RATES and known.between(0, 1).all() else None


def _without_spread(given: _Figures, kpi: str, reading: Reading) -> tuple[pd.Series, pd.Series]:
    """The mean and variance of a count of the units that did something, or their share, as the KPI has to be.

    Any other metric keeps its mean, and has no variance.
    """
    n, rows = given["n"], given.cells.rows
    role = "sum" if "sum" in given.columns else "mean"
    values, column = given[role], given.columns[role]
    rate = pd.Series(np.nan, rows.index)
    for metric, own in values.groupby(rows["metric"]):
        if (found := as_rate(own, n[own.index], f"{metric} {column.name}")) is not None:
            rate[own.index] = found
            reading.note("read_as_zero_or_one", own.count(), metric=str(metric))
        elif metric == kpi:
            raise InputError(
                f"{given.cells.table.label}: these are summaries of arms, and {metric} has no spread beside "
                f'"{column.name}". '
                "Only a count of the units that did something can do without. Add its sd, variance, se or sum_squares, "
                f'or map one: columns = {{ sd{given.suffix} = "…" }}.'
            )
    return rate.fillna(values / n.where(n != 0) if role == "sum" else values), rate * (1 - rate) * n / (n - 1).where(
        n != 1
    )


def _ratio(given: _Figures, is_ratio: pd.Series) -> tuple[pd.Series, pd.Series]:
    """By the delta method: the variance among units of (numerator − ratio · denominator) / mean denominator."""
    n, bottom, needed = (
        given["n"],
        given["denominator_sum"],
        ("sum", "sum_squares", "denominator_sum_squares", "sum_products"),
    )
    if lacking := [role for role in needed if given[role][is_ratio].isna().all()]:
        raise InputError(
            f"{given.cells.table.label}: {quoted(sorted(set(given.cells.rows['metric'][is_ratio])))} is a ratio, as "
            f'"{given.columns["denominator_sum"].name}" is filled, and its variance needs '
            f"{quoted(lacking)}. Export that too (PostHog calls sum_products numerator_denominator_sum_product), or "
            "take the metric out of the config."
        )
    ratio = given["sum"] / bottom.where(is_ratio)
    squares = given["sum_squares"] - 2 * ratio * given["sum_products"] + ratio**2 * given["denominator_sum_squares"]
    return ratio, squares / (n - 1).where(n != 1) / (bottom / n) ** 2

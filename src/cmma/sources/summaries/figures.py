"""From the figures that a row gives, in whatever form, to a mean or an effect and its variance."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import quoted, words_of
from cmma.config.kinds import INTERVAL
from cmma.sources.names import relative_marks
from cmma.sources.summaries.cells import Cells, RowsByFile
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
# Fewer intervals than this could lean one way by rounding alone.
_FEWEST_RATIOS = 10


class _Figures:
    """One side's figures. One that the table lacks is NaN throughout."""

    def __init__(self, cells: Cells, suffix: str = "") -> None:
        self.cells, self.suffix = cells, suffix
        self.columns = {role.removesuffix(suffix): c for role, c in cells.part.figures.items() if role.endswith(suffix)}
        self.is_diagonal = cells.rows["metric"] == cells.rows["other_metric"]
        self.z = special.ndtri(0.5 + (cells.source.confidence or cells.part.confidence or 0.95) / 2)
        for role in _SPREADS.keys() & self.columns.keys():
            cells.flag(
                self.is_diagonal & (self[role] < 0),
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
            if (outside.groupby(self.cells.file).sum() > self.is_diagonal.groupby(self.cells.file).sum() / 5).any():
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
        """Give a fault to the rows whose spread is `lost` to rounding."""
        role = next((role for role in (*_SPREADS, "ci_lower") if role in self.columns), None)
        if role:
            self.cells.flag(
                self.is_diagonal & lost,
                self.columns[role],
                (_LOST, "leaves no spread, so it was rounded away. Export more digits"),
            )

    def frame(self, variance: pd.Series, **figures: pd.Series) -> pd.DataFrame:
        """The `figures` and the covariance as columns.

        Figures of a term by itself are empty in a row about two terms.
        """
        covariance = variance.where(self.is_diagonal).fillna(self["covariance"])
        return pd.DataFrame({name: values.where(self.is_diagonal) for name, values in figures.items()}).assign(
            covariance=covariance
        )


def effect_figures(cells: Cells, by_file: RowsByFile) -> pd.DataFrame:
    """The columns effect and covariance. Facts in `by_file` mark effects that are shares of the control's level."""
    if (relative := cells.source.relative) is None:
        _take_logs(cells, by_file)
    given, rows = _Figures(cells), cells.rows
    variance = given.squared_error(given["effect"]).fillna(given["variance"])
    has_spreads = cells.file.isin(cells.file[variance > 0])
    given.flag_zero_spread(has_spreads & (variance == 0) & (given["effect"] != 0))
    effects = given.frame(variance, effect=given["effect"])
    if "effect" not in given.columns or rows.empty:
        return effects
    column, label = given.columns["effect"], cells.table.label
    marks, filled = relative_marks(column.name), rows[given["effect"].notna() & (given["effect"] != 0)]
    signs = cells.text(column, filled.index).str.contains("%")
    with_sign = filled[signs.groupby([filled["file"], filled["metric"]]).transform("mean") > 0.5]
    signed = set(with_sign["file"].tolist())
    has_sign = cells.table.agreed(file in signed for file in range(len(by_file)))
    if relative is None and has_sign and len(with_sign) < len(filled):
        raise ambiguous(
            label,
            f'"{column.name}" has a % sign for {quoted(sorted(set(with_sign["metric"])))}, and none for the other '
            "metrics",
            ("those are percentage points", {"relative": False}),
            ("all effects are shares of the control's level", {"relative": True}),
        )
    if marks.in_percent and not has_sign and relative is not False and marks.is_relative:
        effects = effects.assign(effect=effects["effect"] / 100, covariance=effects["covariance"] / 100**2)
    if relative or (relative is None and (marks.is_relative or has_sign)):
        _require_signs_alike(given, has_sign)
        shares = rows[given.is_diagonal][["file", "experiment", "metric"]].drop_duplicates()
        by_file.add("experiment_facts", shares.rename(columns={"metric": "value"}).assign(fact="relative"))
        if relative is None:
            by_file.note("read_as_relative", cells.file[given.is_diagonal])
    elif relative is None and {"lift", "uplift"}.intersection(words_of(column.name)):
        by_file.note("lift_read_as_absolute", cells.file[given.is_diagonal])
    return effects


def _take_logs(cells: Cells, by_file: RowsByFile) -> None:
    """Replace ratios and the ends of their intervals by their logs, and note it."""
    rows, columns = cells.rows, cells.part.figures
    if "effect" not in columns:
        return
    is_ratio = (rows["metric"] == rows["other_metric"]) & (cells.part.is_ratio or _are_log_symmetric(cells))
    for role in (role for role in ("effect", *INTERVAL) if role in columns and is_ratio.any()):
        cells.flag(is_ratio & (rows[role] <= 0), columns[role], ("unreadable_value", "is no ratio, as it has no log"))
        rows[role] = rows[role].mask(is_ratio, np.log(rows[role].where(rows[role] > 0)))
    for (file, metric), count in rows[is_ratio].groupby(["file", "metric"])["effect"].count().items():
        by_file[file].note("read_as_log", count, metric=metric)


def _are_log_symmetric(cells: Cells) -> pd.Series:
    """By row, whether its metric's intervals are a ratio's: all positive, and even about the estimate only in logs."""
    rows = cells.rows
    if "ci_lower" not in rows:
        return pd.Series(False, rows.index)
    effect, low, high = rows["effect"], rows["ci_lower"], rows["ci_upper"]
    off_geometric, off_arithmetic = (effect - np.sqrt((low * high).abs())).abs(), (effect - (low + high) / 2).abs()
    signs = pd.DataFrame({"geometric": off_geometric, "arithmetic": off_arithmetic, "low": low})
    alike = signs.groupby([rows["file"], rows["metric"]])
    return (
        (alike["low"].transform("count") >= _FEWEST_RATIOS)
        & (alike["low"].transform("min") > 0)
        & (alike["geometric"].transform("sum") < alike["arithmetic"].transform("sum") / 2)
    )


def _require_signs_alike(given: _Figures, effect_has_sign: bool) -> None:
    """Raise unless the effect and its spread both have % signs, or neither.

    An effect of 2.3% beside a standard error of 0.9 leaves open what unit the second is in.
    """
    for role in given.columns.keys() & {"se", "margin"}:
        column = given.columns[role]
        texts = given.cells.text(column, given.cells.rows.index[given[role] > 0])
        if (texts.str.contains("%").groupby(given.cells.file[texts.index]).any() != effect_has_sign).any():
            raise InputError(
                f'{given.cells.table.label}: only one of "{given.columns["effect"].name}" and '
                f'"{column.name}" has % signs '
                f'("{texts.iloc[0]}"), so their units may differ. Write both in the same way.'
            )


def arm_figures(cells: Cells, suffix: str, kpi: str, by_file: RowsByFile) -> pd.DataFrame:
    """The columns n, mean and covariance."""
    given = _Figures(cells, suffix)
    n = given["n"]
    mean = given["mean"].fillna(given["sum"] / n.where(n != 0))
    if "n" in given.columns and not has_spread(cells.part.figures, suffix):
        mean, variance = _without_spread(given, kpi, by_file)
    else:
        variance = given["variance"].fillna(given["sd"] ** 2).fillna(n * given.squared_error(mean))
        # A metric that takes one value in an arm has a whole or a short mean; 0.0312 with no spread was rounded.
        if (is_zero := variance == 0).any():
            given.flag_zero_spread(is_zero & _means_differ(cells, mean, 0.5) & (mean.round(2) != mean))
        if "sum_squares" in given.columns:
            variance = variance.fillna(_variance_from_sums(given, mean, variance.isna(), by_file))
    if (is_ratio := given["denominator_sum"].fillna(0) != 0).any():
        ratio, of_ratio = _ratio(given, is_ratio)
        mean, variance = mean.mask(is_ratio, ratio), variance.mask(is_ratio, of_ratio)
    return given.frame(variance, n=n, mean=mean)


def denominators(cells: Cells) -> pd.DataFrame:
    """The columns n, mean and covariance of the denominator, for the rows that are ratios."""
    given = _Figures(cells)
    n, total = given["n"], given["denominator_sum"]
    variance = (given["denominator_sum_squares"] - total**2 / n) / (n - 1).where(n != 1)
    return given.frame(variance, n=n, mean=total / n)[total.fillna(0) != 0]


def _means_differ(cells: Cells, mean: pd.Series, by_under: float) -> pd.Series:
    """Whether an experiment's means differ, though by under this share of their size."""
    alike = mean.groupby([cells.file, cells.rows["experiment"], cells.rows["metric"]])
    gap = alike.transform("max") - alike.transform("min")
    return (gap > 1e-13 * mean.abs()) & (gap < by_under * mean.abs())


def _variance_from_sums(given: _Figures, mean: pd.Series, needed: pd.Series, by_file: RowsByFile) -> pd.Series:
    """The variance from a sum and a sum of squares. Where it is `needed`, rows with too few digits get a fault."""
    n, squares, column = given["n"], given["sum_squares"], given.columns["sum_squares"]
    spread = squares - given["sum"] ** 2 / n.where(n != 0)
    error = np.finfo(float).eps * np.sqrt(n.clip(lower=1)) / 2 * squares.abs()
    # A spreadsheet shortens a long number to a few digits and an exponent.
    if not column.is_typed_number:
        parts = given.cells.text(column, n.index).str.extract(r"^\d[.,](\d{2,12})[eE]\+?(\d+)$")
        error = np.fmax(error, 10.0 ** (parts[1].astype(float) - parts[0].str.len()))
    is_constant = (spread.abs() < 1e-14 * squares) & ~_means_differ(given.cells, mean, 1e-4)
    needed = needed & ~is_constant & (squares != 0)
    given.cells.flag(
        needed & (spread.abs() < error),
        column,
        (_LOST, "has too few digits to give a variance. Export the variance itself"),
    )
    given.cells.flag(needed & (spread < 0), column, ("negative_variance", "is less than its sum and count allow"))
    by_file.note("variance_imprecise", given.cells.file[needed & (spread >= error) & (spread < 100 * error)])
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


def _without_spread(given: _Figures, kpi: str, by_file: RowsByFile) -> tuple[pd.Series, pd.Series]:
    """The mean and variance of a count of the units that did something, or their share, as the KPI has to be.

    Any other metric keeps its mean, and has no variance.
    """
    n, rows = given["n"], given.cells.rows
    role = "sum" if "sum" in given.columns else "mean"
    values, column = given[role], given.columns[role]
    rate = pd.Series(np.nan, rows.index)
    for (file, metric), group in rows[["file", "metric"]].assign(value=values, n=n).groupby(["file", "metric"]):
        if (shares := as_rate(group["value"], group["n"], f"{metric} {column.name}")) is not None:
            rate[group.index] = shares
            by_file[cast(int, file)].note("read_as_zero_or_one", group["value"].count(), metric=str(metric))
        elif metric == kpi:
            raise InputError(
                f"{given.cells.table.label}: these are summaries of arms, and {metric} has no spread beside "
                f'"{column.name}". '
                "Only a count of the units that did something can do without. Add its sd, variance, se or sum_squares, "
                f'or map one: columns = {{ sd{given.suffix} = "…" }}.'
            )
    mean = rate.fillna(values / n.where(n != 0) if role == "sum" else values)
    return mean, rate * (1 - rate) * n / (n - 1).where(n != 1)


def _ratio(given: _Figures, is_ratio: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The ratio, and by the delta method the variance of (numerator − ratio · denominator) / mean denominator."""
    n, bottom, files = given["n"], given["denominator_sum"], given.cells.file[is_ratio]
    needed = ("sum", "sum_squares", "denominator_sum_squares", "sum_products")
    if lacking := [role for role in needed if given[role][is_ratio].isna().groupby(files).all().any()]:
        raise InputError(
            f"{given.cells.table.label}: {quoted(sorted(set(given.cells.rows['metric'][is_ratio])))} is a ratio, as "
            f'"{given.columns["denominator_sum"].name}" is filled, and its variance needs '
            f"{quoted(lacking)}. Export that too (PostHog calls sum_products numerator_denominator_sum_product), or "
            "take the metric out of the config."
        )
    ratio = given["sum"] / bottom.where(is_ratio)
    squares = given["sum_squares"] - 2 * ratio * given["sum_products"] + ratio**2 * given["denominator_sum_squares"]
    return ratio, squares / (n - 1).where(n != 1) / (bottom / n) ** 2

"""The report's figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import special
from statsmodels.nonparametric.smoothers_lowess import lowess

from cmma.common.text import in_prose
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, GREY, INK, ORANGE, PALETTE, RED, canvas, short
from cmma.report.figures.points import unit_of
from cmma.result.model import Result, RunSummary
from cmma.result.numbers import number, percent, with_interval
from cmma.result.plan import kpi_change
from cmma.stats.lift import elasticity

# Past this many points a picture is smaller than the shapes.
_MOST_SHAPES = 400
_MARKERS = "os^Dvp"


def dose_response(result: Result, name: str) -> Figure | None:
    candidate, level = result.candidates[name], result.baselines.get(name)
    if not (candidate.responses and candidate.effect_range):
        return None
    changes = _observed_changes(candidate.effect_range)
    points = [point for change in changes if (point := kpi_change(result, name, change))]
    if not points:
        return None
    with canvas() as page:
        x = changes + (level or 0)
        low, high = np.array([point.ci for point in points]).T
        page.axes.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0)
        page.axes.plot(x, [point.estimate for point in points], color=BLUE)
        page.axes.axhline(0, color=GREY, linewidth=0.6)
        today = page.axes.axvline(level or 0, color=INK, linestyle=":", linewidth=1)
        page.legend([(today, "today")])
        if level and abs(level) > 1000 * np.ptp(changes):
            page.axes.ticklabel_format(axis="x", useOffset=True)
            page.axes.set_xlabel(f"mean {short(name)}")
            page.label("", f"change in {in_prose(result.kpi)}")
        else:
            page.label(
                f"mean {in_prose(name)}" if level else f"change in {in_prose(name)}",
                f"change in {in_prose(result.kpi)}",
            )
        return page.finish(
            f"Dose-response curve: over the observed range of {in_prose(name)}, {in_prose(result.kpi)} changes by "
            f"{number(points[0].estimate)} to {number(points[-1].estimate)}.",
            "Dose-response of the candidate fitted alone, with its 95% band, as far as experiments have moved it.",
        )


def elasticity_curve(result: Result, name: str) -> Figure | None:
    candidate, level = result.candidates[name], result.baselines.get(name)
    if not (level and candidate.responses and candidate.effect_range and candidate.paper):
        return None
    if all(fit.degree == 1 for fit in (candidate.corrected, candidate.paper) if fit):
        return None  # a straight line's is flat
    with canvas() as page:
        x, entries = level + _observed_changes(candidate.effect_range), []
        shown = [0.1]
        for label, fit, colour, style in (
            ("corrected", candidate.corrected, BLUE, "-"),
            ("paper", candidate.paper, ORANGE, "--"),
        ):
            if fit:
                values = elasticity(fit.coef, x)
                values[np.abs(values) > 1] = np.nan  # near a root of the curve it has no bound
                entries.append((page.axes.plot(x, values, style, color=colour)[0], label))
                shown += values[np.isfinite(values)].tolist()
        page.axes.set_ylim(min(shown) - 0.01, max(shown) + 0.01)
        page.legend([*entries, (page.axes.axvline(level, color=INK, linestyle=":", linewidth=1), "today")])
        page.label(f"mean {in_prose(name)}", "elasticity", y_percent=True)
        return page.finish(
            f"Elasticity curve of {in_prose(name)}: {percent(candidate.paper.elasticity, 3)} today, as in the paper.",
            "The paper's elasticity. It is 10% for every straight line, so it shows curvature, not size.",
        )


def scatter(result: Result, name: str, points: pd.DataFrame) -> Figure | None:
    points, aside = points[~points["discordant"]], points[points["discordant"]]
    if points["x"].nunique() < 3:
        return None
    candidate = result.candidates[name]
    fit = (candidate.corrected or candidate.paper) if candidate.responses else None
    precision = 1 / points["y_se"].where(points["y_se"] > 0)
    precision = (precision / precision.median()).fillna(1).clip(0.2, 4)
    with canvas(3.5) as page:
        entries, many = [], len(points) > _MOST_SHAPES
        for (level, rows), colour, marker in zip(points.groupby("level"), PALETTE, _MARKERS, strict=False):
            size = precision[rows.index] * (4 if many else 14)
            page.axes.scatter(
                rows["x"], rows["y"], size, colour, marker=marker, alpha=0.6, linewidths=0, rasterized=many
            )
            entries.append((Line2D([], [], color=colour, marker=marker, linestyle="", markersize=5), level))
        with np.errstate(all="ignore"):
            smooth = lowess(points["y"], points["x"], it=0, delta=0.01 * np.ptp(points["x"]))
        entries.append((page.axes.plot(*smooth.T, "--", color=INK, linewidth=1.1)[0], "naive LOESS"))
        if fit:
            centre = np.average(points[["x", "y"]], axis=0, weights=precision**2)
            ends = np.array([points["x"].min(), points["x"].max()])
            steepness = fit.linear.estimate * unit_of(result, name) / unit_of(result, result.kpi)
            line = page.axes.plot(ends, centre[1] + steepness * (ends - centre[0]), color=INK, linewidth=1.6)
            entries.append((line[0], "slope alone"))
        caption = "One mark a trial, larger where more precise. LOESS also follows shared noise and direct effects."
        if fit and len(result.candidates) > 1:
            caption += " The solid line holds no other candidate fixed."
        if len(aside):
            entries.append(_mark_discordant(page.axes, aside))
            caption += " Crosses are the trials set aside, drawn at the edge if they lie beyond it."
        page.legend(entries)
        x_percent, y_percent = (metric in result.levels for metric in (name, result.kpi))
        page.label(
            f"effect on {in_prose(name)}", f"effect on {in_prose(result.kpi)}", x_percent=x_percent, y_percent=y_percent
        )
        slope = f", with a fitted slope of {with_interval(fit.linear)}" if fit else ""
        return page.finish(
            f"Scatter plot of {len(points):,} trials' effects on {in_prose(result.kpi)} against their effects on "
            f"{in_prose(name)}{slope}.",
            caption,
        )


def _mark_discordant(axes: Axes, aside: pd.DataFrame) -> tuple[Line2D, str]:
    """A jump of 30% would squeeze every other trial into a dot, so the axes keep their range."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    axes.set(xlim=(left, right), ylim=(bottom, top))
    x, y = aside["x"].clip(left, right), aside["y"].clip(bottom, top)
    return axes.plot(x, y, "x", color=RED, markersize=7, markeredgewidth=1.8, clip_on=False)[0], "set aside"


def spread(name: str, points: pd.DataFrame, covariate: str | None, *, as_share: bool) -> Figure | None:
    points = points[~points["discordant"]]
    if points.empty:
        return None
    groups = list(points.groupby("level"))
    with canvas(3.5 if len(groups) > 1 else 2.2) as page:
        for row, ((_, rows), colour) in enumerate(zip(groups, PALETTE, strict=False)):
            jitter = (np.arange(len(rows)) * 0.618 % 1 - 0.5) * 0.26
            many = len(points) > _MOST_SHAPES
            page.axes.scatter(rows["x"], row - 0.22 + jitter, 7, colour, alpha=0.45, linewidths=0, rasterized=many)
            page.axes.plot(
                rows["x"].quantile([0.05, 0.95]),
                [row + 0.05] * 2,
                color=INK,
                linewidth=3,
                solid_capstyle="butt",
            )
            if (rows["x_se"] > 0).any():
                band = rows["x"].median() + _noise_reach(rows["x_se"].to_numpy()) * np.array([-1, 1])
                page.axes.plot(band, [row + 0.22] * 2, color="#b4bbc5", linewidth=5, solid_capstyle="butt")
        page.axes.set_yticks(range(len(groups)), [short(level, 16) for level, _ in groups])
        page.axes.set_ylim(len(groups) - 0.5, -0.5)
        bars = [
            (Line2D([], [], color=colour, linewidth=4), text)
            for colour, text in ((INK, "measured"), ("#b4bbc5", "noise alone"))
        ]
        page.legend(bars if (points["x_se"] > 0).any() else bars[:1])
        page.label(f"effect on {in_prose(name)}", x_percent=as_share)
        by = f" by {covariate}" if covariate else ""
        return page.finish(
            f"The spread of effects on {in_prose(name)}{by}, beside the spread that noise alone would give.",
            f"Effects{by}; bars hold the middle 90%. A relevant metric spreads wider than noise alone.",
        )


def trend(runs: Sequence[RunSummary]) -> Figure | None:
    names = list(runs[-1].lifts)[: len(PALETTE)]
    if not names:
        return None
    with canvas() as page:
        entries = []
        for name, colour, marker in zip(names, PALETTE, _MARKERS, strict=False):
            x, lifts = zip(*((i, run.lifts[name]) for i, run in enumerate(runs) if name in run.lifts), strict=True)
            page.axes.fill_between(x, *np.array([lift.ci for lift in lifts]).T, color=colour, alpha=0.12, linewidth=0)
            line = page.axes.plot(x, [lift.estimate for lift in lifts], marker=marker, color=colour, markersize=3)
            entries.append((line[0], name))
        ticks = np.unique(np.linspace(0, len(runs) - 1, 4).round().astype(int))
        page.axes.set_xticks(ticks, [f"{runs[tick].started:%Y-%m-%d}" for tick in ticks])
        page.legend(entries)
        page.label("", "lift alone", y_percent=True)
        return page.finish(
            f"Lifts alone over the last {len(runs)} weekly runs.",
            "The leading candidates' lifts, each fitted alone, run by run.",
        )


def _observed_changes(effect_range: tuple[float, float]) -> np.ndarray:
    return np.linspace(min(effect_range[0], 0), max(effect_range[1], 0), 41)


def _noise_reach(se: np.ndarray) -> float:
    """The half-width that would hold 90% of these trials' effects if they were noise alone."""
    se = se[se > 0]
    widths = np.geomspace(se.min(), 2 * se.max(), 200)
    return float(np.interp(0.95, special.ndtr(widths[:, None] / se).mean(axis=1), widths))

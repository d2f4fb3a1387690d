"""The report's figures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.nonparametric.smoothers_lowess import lowess

from cmma.common.text import in_prose
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import (
    BLUE,
    CIRCLE,
    CROSS,
    DASHED,
    DOTTED,
    GREY,
    INK,
    MARKERS,
    ORANGE,
    PALETTE,
    RED,
    Canvas,
    Style,
    short,
)
from cmma.report.figures.points import unit_of
from cmma.result.model import Result, RunSummary
from cmma.result.numbers import number, percent, with_interval
from cmma.result.plan import kpi_change
from cmma.stats.lift import elasticity

# Past this many trials, their marks are drawn smaller.
_CROWDED = 400
_TODAY = Style(INK, 1, DOTTED)


def dose_response(result: Result, name: str) -> Figure | None:
    candidate, level = result.candidates[name], result.baselines.get(name)
    if not (candidate.responses and candidate.effect_range):
        return None
    changes = _observed_changes(candidate.effect_range)
    points = [point for change in changes if (point := kpi_change(result, name, change))]
    if not points:
        return None
    page = Canvas()
    if level and abs(level) > 1000 * np.ptp(changes):
        level = None  # the ticks would all read alike
    x = changes + (level or 0)
    page.band(x, [point.ci for point in points], BLUE, 0.2)
    page.plot(x, [point.estimate for point in points], Style(BLUE))
    page.plot(None, 0, Style(GREY, 0.6))
    page.legend([(page.plot(level or 0, None, _TODAY), "today")])
    page.label(f"{'mean' if level else 'change in'} {in_prose(name)}", f"change in {in_prose(result.kpi)}")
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
    page = Canvas()
    x, entries = level + _observed_changes(candidate.effect_range), []
    shown = [0.1]
    for label, fit, style in (
        ("corrected", candidate.corrected, Style(BLUE)),
        ("paper", candidate.paper, Style(ORANGE, dashes=DASHED)),
    ):
        if fit:
            values = elasticity(fit.coef, x)
            values[np.abs(values) > 1] = np.nan  # near a root of the curve it has no bound
            entries.append((page.plot(x, values, style), label))
            shown += values[np.isfinite(values)].tolist()
    page.y.limits = min(shown) - 0.01, max(shown) + 0.01
    page.legend([*entries, (page.plot(level, None, _TODAY), "today")])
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
    page = Canvas(3.5)
    x, y = points["x"].to_numpy(), points["y"].to_numpy()
    sizes = np.round(4 * np.sqrt(precision.to_numpy() * (4 if len(points) > _CROWDED else 14))) / 4
    page.link(x, y, points["row"])
    entries = []
    for (level, rows), colour, marker in zip(_by_level(points), PALETTE, MARKERS, strict=False):
        style = Style(colour, 0, marker=marker, size=6)
        for size in np.unique(sizes[rows]):
            alike = rows & (sizes == size)
            page.plot(x[alike], y[alike], replace(style, opacity=0.6, size=size))
        entries.append((style, level))
    with np.errstate(all="ignore"):
        smooth = lowess(y, x, it=0, delta=0.01 * np.ptp(x))
    entries.append((page.plot(smooth[:, 0], smooth[:, 1], Style(INK, 1.1, DASHED)), "naive LOESS"))
    if fit:
        centre = np.average(points[["x", "y"]], axis=0, weights=precision**2)
        ends = np.array([x.min(), x.max()])
        steepness = fit.linear.estimate * unit_of(result, name) / unit_of(result, result.kpi)
        line = page.plot(ends, centre[1] + steepness * (ends - centre[0]), Style(INK, 1.6))
        entries.append((line, "slope alone"))
    caption = "One mark a trial, larger where more precise. LOESS also follows shared noise and direct effects."
    if fit and len(result.candidates) > 1:
        caption += " The solid line holds no other candidate fixed."
    if len(aside):
        entries.append(_mark_discordant(page, aside))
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


def _mark_discordant(page: Canvas, aside: pd.DataFrame) -> tuple[Style, str]:
    """A jump of 30% would squeeze every other trial into a dot, so the axes keep their range."""
    page.x.limits, page.y.limits = page.x.span(), page.y.span()
    x, y = aside["x"].clip(*page.x.limits), aside["y"].clip(*page.y.limits)
    page.link(x, y, aside["row"])
    return page.plot(x, y, Style(RED, 0, marker=CROSS, size=7, outline=1.8)), "set aside"


def _by_level(points: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    """Each level of the covariate that has points, and a mask of them."""
    levels, codes = points["level"].cat.categories, points["level"].cat.codes.to_numpy()
    return [(levels[code], codes == code) for code in np.unique(codes)]


def spread(name: str, points: pd.DataFrame, covariate: str | None, *, as_share: bool) -> Figure | None:
    points = points[~points["discordant"]]
    if points.empty:
        return None
    groups = _by_level(points)
    page = Canvas(3.5 if len(groups) > 1 else 2.2)
    measured, noise = Style(INK, 3), Style("#b4bbc5", 5)
    for row, ((_, rows), colour) in enumerate(zip(groups, PALETTE, strict=False)):
        x, se = points["x"].to_numpy()[rows], points["x_se"].to_numpy()[rows]
        jitter = (np.arange(len(x)) * 0.618 % 1 - 0.5) * 0.26
        page.plot(x, row - 0.22 + jitter, Style(colour, 0, opacity=0.45, marker=CIRCLE, size=2.65))
        page.plot(np.nanquantile(x, [0.05, 0.95]), [row + 0.05] * 2, measured)
        if (se > 0).any():
            page.plot(np.nanmedian(x) + _noise_half_width(se) * np.array([-1, 1]), [row + 0.22] * 2, noise)
    page.rows([short(level, 16) for level, _ in groups], room=0.5)
    bars = [(measured, "measured"), (noise, "noise alone")]
    page.legend(bars if (points["x_se"] > 0).any() else bars[:1])
    page.label(f"effect on {in_prose(name)}", x_percent=as_share)
    by = f" by {covariate}" if covariate else ""
    return page.finish(
        f"The spread of effects on {in_prose(name)}{by}, beside the spread that noise alone would give.",
        f"Effects{by}; bars hold the middle 90%. A relevant metric spreads wider than noise alone.",
    )


def trend(runs: Sequence[RunSummary]) -> Figure | None:
    """Of the lifts that the last verdict goes by. Lifts alone and lifts held fixed never mix."""
    is_held = bool(runs[-1].lifts_held_fixed)
    by_run = [run.lifts_held_fixed if is_held else run.lifts for run in runs]
    names = list(by_run[-1])[: len(PALETTE)]
    if not names:
        return None
    page = Canvas()
    entries = []
    for name, colour, marker in zip(names, PALETTE, MARKERS, strict=False):
        x, lifts = zip(*((i, known[name]) for i, known in enumerate(by_run) if name in known), strict=True)
        page.band(x, [lift.ci for lift in lifts], colour, 0.12)
        line = page.plot(x, [lift.estimate for lift in lifts], Style(colour, marker=marker, size=4))
        entries.append((line, name))
    ticks = np.unique(np.linspace(0, len(runs) - 1, 4).round().astype(int))
    page.x.ticks = {tick: f"{runs[tick].started:%Y-%m-%d}" for tick in ticks}
    page.legend(entries)
    kind = "held fixed" if is_held else "alone"
    page.label("", f"lift {kind}", y_percent=True)
    return page.finish(
        f"Lifts {kind} over the last {len(runs)} weekly runs.", f"The leading candidates' lifts {kind}, run by run."
    )


def _observed_changes(effect_range: tuple[float, float]) -> np.ndarray:
    return np.linspace(min(effect_range[0], 0), max(effect_range[1], 0), 41)


def _noise_half_width(se: np.ndarray) -> float:
    """The half-width that would hold 90% of these trials' effects if they were noise alone."""
    se = se[se > 0]
    widths = np.geomspace(se.min(), 2 * se.max(), 200)
    return float(np.interp(0.95, special.ndtr(widths[:, None] / se).mean(axis=1), widths))

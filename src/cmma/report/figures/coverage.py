"""A map of which tests have which metrics."""

from collections.abc import Sequence

import numpy as np

from cmma.common.text import listing
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, MARKERS, Canvas, Style, short
from cmma.stats.trials import Mask

_COLUMNS, _SHADES = 25, 4


def coverage(metrics: Sequence[str], experiments: Sequence[str], has: Mask) -> Figure:
    """`has` has a row for each metric, and a column for each trial. `experiments` names those columns."""
    groups = np.array_split(np.arange(has.shape[1]), min(has.shape[1], _COLUMNS))
    shades = np.ceil(_SHADES * np.column_stack([has[:, group].mean(axis=1) for group in groups]))
    page = Canvas(0.5 + 0.15 * max(len(metrics), 2))
    for shade in range(1, _SHADES + 1):
        rows, columns = np.nonzero(shades == shade)
        page.plot(columns, rows, Style(BLUE, 0, opacity=shade / _SHADES, marker=MARKERS[1], size=7))
    page.rows([short(name, 20) for name in metrics])
    page.x.limits = (-1, len(groups))
    page.x.ticks = {at: short(experiments[groups[at][0]], 12) for at in (0, len(groups) // 2, len(groups) - 1)}
    rarest = listing((f"{metrics[row]} ({has[row].sum():,})" for row in np.argsort(has.sum(axis=1))), 5)
    return page.finish(
        f"Map of which of {has.shape[1]:,} trials have each metric. The rarest come first here: {rarest}.",
        "Each column is a group of trials, in the order of their names. The darker a square, the more have the metric.",
    )

"""Each trial's effects on the verdict's scale, and its covariate level, ready to plot."""

import numpy as np
import pandas as pd

from cmma.report.figures.canvas import PALETTE
from cmma.result.model import Result
from cmma.stats.evidence.sensitivity import levels_of

OTHER = "all others"
Trial = tuple[str, str]


def unit_of(result: Result, metric: str) -> float:
    """What 1 on a figure's axis is in the metric's own units."""
    return abs(result.baselines[metric]) if metric in result.levels else 1.0


class TrialPoints:
    """Trials are grouped by the first covariate, into no more levels than there are colours."""

    def __init__(self, result: Result) -> None:
        self._by_metric = dict(list(result.effects_table().astype({"se": float}).groupby("metric")))
        trials = pd.MultiIndex.from_frame(self._by_metric[result.kpi][["experiment", "arm"]])
        for metric, control_means in result.levels.items():
            rows = self._by_metric[metric].join(
                pd.Series(control_means, trials, name="mean").abs(), on=["experiment", "arm"]
            )
            rows["mean"] = rows["mean"].fillna(unit_of(result, metric))  # a trial without the KPI has no stored level
            self._by_metric[metric] = rows.assign(effect=rows["effect"] / rows["mean"], se=rows["se"] / rows["mean"])
        aside = [(row["experiment"], row["arm"]) for row in result.discordant]
        self._kpi = self._by_metric[result.kpi].assign(discordant=trials.isin(aside), row=np.arange(len(trials)))
        self.trials: list[Trial] = trials.tolist()
        self.covariate = next(iter(result.covariates), None)
        self._level: dict[str, str] = {}
        if self.covariate:
            known = result.covariates[self.covariate]
            levels = levels_of(np.array(list(known.values())))
            largest = sorted(levels, key=lambda level: -levels[level].sum())
            shown = largest if len(largest) <= len(PALETTE) else largest[: len(PALETTE) - 1]
            experiments = np.array(list(known), dtype=object)
            self._level = {name: level for level in levels if level in shown for name in experiments[levels[level]]}

    def effects(self, metric: str) -> dict[Trial, float]:
        if (rows := self._by_metric.get(metric)) is None:
            return {}
        return dict(zip(zip(rows["experiment"], rows["arm"], strict=True), rows["effect"].tolist(), strict=True))

    def of(self, name: str) -> pd.DataFrame:
        """The columns x and x_se for the candidate, y and y_se for the KPI, level, discordant, and row in `trials`."""
        effects = self._by_metric.get(name, self._by_metric[self._kpi["metric"].iloc[0]][:0]).rename(
            columns={"effect": "x", "se": "x_se"}
        )
        both = effects.merge(self._kpi.rename(columns={"effect": "y", "se": "y_se"}), on=["experiment", "arm"])
        order = [*dict.fromkeys([*self._level.values(), OTHER if self.covariate else "all trials"])]
        level = [self._level.get(experiment, order[-1]) for experiment in both["experiment"].tolist()]
        return both.assign(level=pd.Categorical(level, order))

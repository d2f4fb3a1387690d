"""Forecast each ASOS experiment from its first week, with a blend fitted on all the others.

`python benchmarks/asos_forecasts.py path/to/asos.csv` prints the table in docs/forecasts.md.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from cmma.config import load_config
from cmma.pipeline.forecast import learn_blend
from cmma.pipeline.stages import open_analysis
from cmma.result.forecasting import Forecaster
from cmma.sources.context import Hooks
from cmma.stats.screen.screening import screen

KPI, WEEK, LEAST_DAYS = "4", 7, 14


def trials(path: Path) -> pd.DataFrame:
    """For each trial that ran for two weeks: the forecast, and effects on the KPI as shares of the control's mean."""
    settings = tomllib.loads((Path(__file__).parent.parent / "examples" / "asos" / "cmma.toml").read_text())
    settings["sources"][0]["path"] = str(path.resolve())
    with open_analysis(load_config(settings)) as analysis:
        summary = analysis.summarize(analysis.validate(analysis.extract(Hooks())))
    rows = pd.read_csv(path, dtype={"experiment_id": str, "variant_id": str, "metric_id": str})
    rows = rows.eval("effect = mean_t - mean_c").eval("variance = variance_t / count_t + variance_c / count_c")
    found = []
    for (experiment, arm), own in rows.groupby(["experiment_id", "variant_id"]):
        days, others = own["time_since_start"], (summary.trials["experiment"] != experiment).to_numpy()
        early, last = (own[days == day].set_index("metric_id") for day in (days[days <= WEEK + 1e-6].max(), days.max()))
        if days.max() < LEAST_DAYS or len(early) < 4 or last["variance"].isna().any() or early["variance"].isna().any():
            continue
        screening = screen(summary.archive.take(np.flatnonzero(others)))
        blend, archive = learn_blend(screening, 1.96, with_backtest=False), screening.archive
        noise = np.where(np.eye(len(blend.metrics)), early["variance"][blend.metrics], np.nan)
        forecaster = Forecaster(blend, archive.baselines, screening.noise_factor, 1)
        forecast = forecaster.forecast(early["effect"][blend.metrics].to_numpy(), noise, early["mean_c"].to_dict())
        first, final = early.loc[KPI], last.loc[KPI]
        # What each arm added to its total after the first week, for each of its units.
        added = [final[f"mean_{s}"] - first[f"mean_{s}"] * first[f"count_{s}"] / final[f"count_{s}"] for s in "ct"]
        found.append(
            {
                "experiment": experiment,
                "arm": arm,
                "rest": added[1] / added[0] - 1,
                "The forecast": forecast.estimate / first["mean_c"],
                "The first week's KPI alone": first["effect"] / first["mean_c"],
                "The archive's mean": blend.fits[0].mean[0] / archive.baselines[KPI],
            }
        )
    return pd.DataFrame(found)


if __name__ == "__main__":
    table, rng = trials(Path(sys.argv[1])), np.random.default_rng(0)
    errors = table.iloc[:, 3:].sub(table["rest"], axis=0)
    squares = (errors**2).groupby(table["experiment"]).sum().to_numpy()
    resampled = squares[rng.integers(len(squares), size=(4000, len(squares)))].sum(axis=1)
    print(f"{len(table)} trials of {len(squares)} experiments\n")
    print("| Predictor | RMSE | Median error | The forecast's RMSE over it (95% interval) |\n|:--|--:|--:|--:|")
    for index, name in enumerate(errors):
        low, high = np.quantile(np.sqrt(resampled[:, 0] / resampled[:, index]), [0.025, 0.975])
        ratio = (
            f"{np.sqrt(squares[:, 0].sum() / squares[:, index].sum()):.2f} ({low:.2f} to {high:.2f})" if index else ""
        )
        print(f"| {name} | {np.sqrt((errors[name] ** 2).mean()):.2%} | {errors[name].abs().median():.2%} | {ratio} |")

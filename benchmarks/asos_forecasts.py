"""Forecast each ASOS experiment from its early snapshots, with all else learnt from the other experiments.

`python benchmarks/asos_forecasts.py path/to/asos.csv` prints the tables in docs/forecasts.md.
"""

import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cmma.config import load_config
from cmma.pipeline.outlook.blend import to_blend
from cmma.pipeline.stages import open_analysis
from cmma.result.forecasting import Forecaster, Measured
from cmma.sources.context import Hooks
from cmma.stats.forecast.learn import fit_blend
from cmma.stats.screen.screening import screen

KPI, AGES, FORECAST = "4", (3, 7, 14), "The forecast"
RIVALS = ("Without age", "The KPI alone", "The archive's mean")


def forecasters(path: Path):
    """For each experiment, a forecaster that has not seen it."""
    settings = tomllib.loads((Path(__file__).parent.parent / "examples" / "asos" / "cmma.toml").read_text())
    settings["sources"][0]["path"] = str(path.resolve())
    with open_analysis(load_config(settings)) as analysis:
        validation = analysis.validate(analysis.extract(Hooks()))
        summary = analysis.summarize(validation)
    for experiment in summary.trials["experiment"].unique():
        others = np.flatnonzero(summary.trials["experiment"] != experiment)
        screening = screen(summary.archive.take(others), "relative")
        sound = others[~screening.discordant]
        blend = to_blend(fit_blend(screening), summary.archive, screening, summary.looks, sound, 1.96)
        yield experiment, Forecaster(KPI, blend, screening.archive.baselines, screening.noise_factor, (), (), {})


def trials(path: Path) -> pd.DataFrame:
    """For each age, and trial that ran twice as long: effects on the KPI as shares of the control's mean."""
    rows = pd.read_csv(path, dtype={"experiment_id": str, "variant_id": str, "metric_id": str})
    rows = rows.eval("effect = mean_t - mean_c").eval("variance = variance_t / count_t + variance_c / count_c")
    found = []
    for experiment, forecaster in forecasters(path):
        for _, own in rows[rows["experiment_id"] == experiment].groupby("variant_id"):
            days, names = own["time_since_start"], forecaster.metrics
            for age in (age for age in AGES if 2 * age <= days.max()):
                day = days[days <= age + 1e-6].max()
                early, last = (own[days == one].set_index("metric_id").reindex(names) for one in (day, days.max()))
                if early["variance"].isna().any() or last["variance"].isna().any():
                    continue
                noise = np.where(np.eye(len(names)), early["variance"], np.nan)
                test = Measured(early["effect"].to_numpy(), noise, early["mean_c"].to_numpy())
                forecast, first, final = forecaster.forecast(replace(test, age=day)), early.loc[KPI], last.loc[KPI]
                # What each arm added to its total after the snapshot, for each of its units.
                added = [
                    final[f"mean_{s}"] - first[f"mean_{s}"] * first[f"count_{s}"] / final[f"count_{s}"] for s in "ct"
                ]
                mean = forecaster.blend.fits[0].mean[0] / forecaster.baselines[KPI] * first["mean_c"]
                guesses = (forecast.estimate, forecaster.forecast(test).estimate, first["effect"], mean)
                found.append(
                    {
                        "experiment": experiment,
                        "age": age,
                        "rest": added[1] / added[0] - 1,
                        "decision": forecast.decision,
                    }
                    | {name: guess / first["mean_c"] for name, guess in zip((FORECAST, *RIVALS), guesses, strict=True)}
                )
    return pd.DataFrame(found)


def compared(table: pd.DataFrame, rng: np.random.Generator) -> list[str]:
    """The forecast's RMSE, and its ratio to each rival's with an interval from a bootstrap of experiments."""
    errors = table[[FORECAST, *RIVALS]].sub(table["rest"], axis=0)
    squares = (errors**2).groupby(table["experiment"]).sum().to_numpy()
    resampled = squares[rng.integers(len(squares), size=(4000, len(squares)))].sum(axis=1)
    lows, highs = np.quantile(np.sqrt(resampled[:, :1] / resampled[:, 1:]), [0.025, 0.975], axis=0)
    ratios = zip(np.sqrt(squares[:, 0].sum() / squares[:, 1:].sum(axis=0)), lows, highs, strict=True)
    rmse = np.sqrt((errors[FORECAST] ** 2).mean())
    return [f"{rmse:.2%}", *(f"{ratio:.2f} ({low:.2f} to {high:.2f})" for ratio, low, high in ratios)]


if __name__ == "__main__":
    by_age, rng = trials(Path(sys.argv[1])).groupby("age"), np.random.default_rng(0)
    print(f"| Day | Trials | RMSE | {' | '.join(RIVALS)} |\n|--:|--:|--:|--:|--:|--:|")
    for age, table in by_age:
        print(f"| {age} | {len(table)} | {' | '.join(compared(table, rng))} |")
    print("\n| Day | Shipped | of which rose later | Stopped | of which fell later |\n|--:|--:|--:|--:|--:|")
    for age, table in by_age:
        shipped, stopped = (table["rest"][table["decision"] == decision] for decision in ("ship", "stop"))
        print(f"| {age} | {len(shipped)} | {(shipped > 0).sum()} | {len(stopped)} | {(stopped < 0).sum()} |")

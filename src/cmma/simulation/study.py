"""Running the scenarios on every core. Each replicate has its own seed, so the cores don't affect the result."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cmma.common.errors import InputError
from cmma.simulation.scenarios import SCENARIOS
from cmma.simulation.scenarios.measures import Mean, Measures, Ratio, Scenario, Statistic

_CHUNK = 50


class Outcomes:
    """One scenario's measures, a row for each replicate."""

    def __init__(self, rows: list[Measures]) -> None:
        self.frame = pd.DataFrame(rows, dtype=float)

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        """Its value over the replicates that have its measures, and its Monte Carlo standard error."""
        if not isinstance(statistic, Ratio):
            values = self.values(statistic)
            return float(values.mean()), float(values.sem())
        if statistic.rmse:
            return max(self._rmse_ratio(statistic.measure, rival) for rival in statistic.rivals)
        return self._ratio(statistic.measure, self.frame.filter(statistic.rivals).mean().idxmax())

    def values(self, statistic: str | Mean) -> pd.Series:
        return self.frame.get(statistic.measure if isinstance(statistic, Mean) else statistic, pd.Series(dtype=float))

    def _rmse_ratio(self, ours: str, theirs: str) -> tuple[float, float]:
        ratio, error = self._ratio(f"{ours} squared error", f"{theirs} squared error")
        return ratio**0.5, error / 2 / ratio**0.5

    def _ratio(self, ours: str, theirs: str) -> tuple[float, float]:
        both = self.frame.reindex(columns=[ours, theirs]).dropna()
        means = both.mean().to_numpy()
        ratio = float(means[0] / means[1])
        return ratio, float((both @ [1, -ratio]).sem() / abs(means[1]))


@dataclass(frozen=True)
class Study:
    replicates: int
    seed: int
    outcomes: dict[str, Outcomes]


def run_replicates(scenario: Scenario, seed: int, numbers: range) -> list[Measures]:
    """The measures of these replicates of a scenario, each from its own seed."""
    with threadpool_limits(1):
        return [scenario.replicate(np.random.default_rng([seed, crc32(scenario.name.encode()), n])) for n in numbers]


def run_study(replicates: int, seed: int, progress: Callable[[float, str], None]) -> Study:
    if replicates < 4 or seed < 0:
        raise InputError("the study needs at least 4 replicates, and a seed of 0 or more.")
    jobs = [
        (scenario, range(total)[start : start + _CHUNK])
        for scenario in SCENARIOS
        for total in [max(round(replicates * scenario.share), 2)]
        for start in range(0, total, _CHUNK)
    ]
    rows: dict[str, list[Measures]] = {scenario.name: [] for scenario in SCENARIOS}
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(run_replicates, scenario, seed, numbers) for scenario, numbers in jobs]
        try:
            for done, ((scenario, _), future) in enumerate(zip(jobs, futures, strict=True), 1):
                rows[scenario.name] += future.result()
                progress(done / len(jobs), "Simulating")
        finally:
            pool.shutdown(cancel_futures=True)
    return Study(replicates, seed, {name: Outcomes(measures) for name, measures in rows.items()})

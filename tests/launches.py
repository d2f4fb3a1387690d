"""A simulated archive in which whatever is significant gets launched."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

LEVELS = np.array([20, 0.5])


def simulate(count=120, slope=lambda index: 0.6, kpi_error=0.01):
    """Arms, a list of experiments that ships whatever is significant, and each one's true effect on gmv."""
    rng, arms, tests, truth = np.random.default_rng(0), [], [], {}
    errors = np.array([kpi_error, 0.002])
    for index in range(count):
        name, mrr, level = f"e{index:03}", rng.normal(0, 0.01), LEVELS * rng.lognormal(0, 0.3)
        true = np.array([slope(index) * mrr + rng.normal(0, 0.001), mrr])
        means = level * (1 + np.array([0 * true, true]) + rng.normal(size=(2, 2)) * errors / 2**0.5)
        for arm, own in zip(("control", "b"), means, strict=True):
            rows = {"metric": ["gmv", "mrr"], "n": 10_000, "mean": own, "se": level * errors / 2**0.5}
            arms.append(pd.DataFrame(rows).assign(experiment=name, arm=arm))
        wins, end = ((means[1] / means[0] - 1) / errors > 1.96).any(), date(2024, 1, 1) + timedelta(days=5 * index)
        tests.append({"experiment": name, "team": "ab"[index % 2], "end": str(end), "shipped": "b" if wins else None})
        truth[name] = true[0]
    return pd.concat(arms, ignore_index=True), pd.DataFrame(tests), pd.Series(truth)


def product(effects):
    return np.prod(1 + np.array(list(effects))) - 1

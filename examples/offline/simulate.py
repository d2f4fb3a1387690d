"""Write 80 simulated ranking models into data/: their offline scores, and the online test of each.

The planted truth: 70% of a relative gain in offline NDCG shows online, and revenue gains 60% of that. Offline AUC and
offline recall tend to rise with offline NDCG, and add nothing to it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

MODELS = 80
LEVELS = {"offline_ndcg": 0.42, "offline_auc": 0.8, "offline_recall": 0.25, "ndcg": 0.3, "revenue": 20}
rng = np.random.default_rng(0)


def measured(metric: str, true: np.ndarray, se: float) -> pd.DataFrame:
    """Each model's difference from the model in production, in the metric's own units."""
    effect, names = true + rng.normal(0, se, MODELS), [f"model-{number + 1:02}" for number in range(MODELS)]
    level = LEVELS[metric]
    return pd.DataFrame({"experiment": names, "metric": metric, "effect": level * effect, "se": level * se})


if __name__ == "__main__":
    gain = rng.normal(0.01, 0.03, MODELS)
    online = 0.7 * gain + rng.normal(0, 0.015, MODELS)
    files = {
        "offline": [
            measured("offline_ndcg", gain, 0.003),
            measured("offline_auc", 0.05 * gain + rng.normal(0, 0.002, MODELS), 0.0003),
            measured("offline_recall", gain + rng.normal(0, 0.03, MODELS), 0.004),
        ],
        "online": [
            measured("ndcg", online, 0.003),
            measured("revenue", 0.6 * online + rng.normal(0, 0.002, MODELS), 0.005),
        ],
    }
    (folder := Path(__file__).parent / "data").mkdir(exist_ok=True)
    for name, tables in files.items():
        pd.concat(tables).round(6).to_csv(folder / f"{name}.csv", index=False)
    print(f"Wrote simulated offline scores and online tests to {folder}")

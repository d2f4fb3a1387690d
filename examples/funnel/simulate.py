"""Write a simulated shop's test results into data/effects.csv, as shares of each metric's level.

The planted truth: clicks cause carts, carts cause orders, and orders cause revenue. Each passes on 80% of a change.
Reviews follow revenue, and cause nothing. A test aims at one of these five metrics, and four in ten do nothing.
"""

from pathlib import Path

import numpy as np
import pandas as pd

TESTS, METRICS = 200, ["clicks", "carts", "orders", "revenue", "reviews"]

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    aims = np.where(rng.random(TESTS) < 0.4, "nothing", rng.choice(METRICS, TESTS))
    moves, se, keenness = 0.02 * rng.standard_t(4, TESTS), rng.uniform(0.001, 0.003, TESTS), rng.normal(size=TESTS)
    true, tables = np.zeros(TESTS), []
    for metric in METRICS:
        true = 0.8 * true + moves * (aims == metric)
        noise = se * (0.6 * keenness + 0.8 * rng.normal(size=TESTS))
        names = [f"test-{number + 1:03}" for number in range(TESTS)]
        tables.append(pd.DataFrame({"experiment": names, "metric": metric, "effect": true + noise, "se": se}))
    (folder := Path(__file__).parent / "data").mkdir(exist_ok=True)
    pd.concat(tables).round(6).to_csv(folder / "effects.csv", index=False)
    print(f"Wrote simulated effects to {folder}")

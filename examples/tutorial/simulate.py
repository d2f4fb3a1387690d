"""Write the tutorial's simulated shop into tutorial-data/: a row for each user in each test, and a list of the tests.

The planted truth: raising mrr by 10% raises revenue by 6%. ndcg follows mrr, and sessions cause nothing. The first 40
tests all move mrr and ndcg as one. The last three are still running, with true effects on revenue of 3%, 0% and -2.4%.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

ENDED, EARLY, RUNNING = 120, 40, {"new-ranker": 0.05, "new-badge": 0.0, "more-ads": -0.04}
rng = np.random.default_rng(0)


def one_test(name: str, on_mrr: float, on_ndcg: float, users: int) -> pd.DataFrame:
    """Keen users search more and spend more, which ties every metric to revenue within a test."""
    treated, keen = rng.random(users) < 0.5, rng.gamma(8, 1 / 8, users)
    found = keen * rng.gamma(16, 1 / 16, users) * (1 + on_mrr * treated)
    columns = {
        "test_id": name,
        "variant": np.where(treated, "b", "control"),
        "user_id": rng.choice(10**7, users, replace=False),
        "revenue": (30 * (0.4 * keen + 0.6 * found) * rng.gamma(2, 1 / 2, users)).round(2),
        "mrr": (0.2 * found).round(4),
        "ndcg": (0.3 * (0.6 * found + 0.4 * rng.gamma(8, 1 / 8, users)) * (1 + on_ndcg * treated)).round(4),
        "sessions": rng.poisson(5 * keen * (1 + rng.normal(0, 0.03) * treated)),
    }
    return pd.DataFrame(columns)


def looks_like_a_win(test: pd.DataFrame) -> bool:
    """The shop ships a test whose revenue is significantly up."""
    arms = test.groupby("variant")["revenue"]
    return arms.mean()["b"] - arms.mean()["control"] > 1.96 * np.hypot(*arms.sem())


if __name__ == "__main__":
    users, ends, shipped = [], {}, {}
    for number in range(ENDED):
        name = f"test-{number + 1:03}"
        users.append(one_test(name, rng.normal(0, 0.05), 0 if number < EARLY else rng.normal(0, 0.03), 6000))
        ends[name] = date(2024, 1, 7) + timedelta(weeks=number * 52 // EARLY if number < EARLY else 52 + number // 3)
        shipped[name] = "b" if looks_like_a_win(users[-1]) else ""
    for name, on_mrr in RUNNING.items():
        users.append(one_test(name, on_mrr, 0, 6000))
        ends[name] = date.today() + timedelta(days=9)
    (folder := Path("tutorial-data")).mkdir(exist_ok=True)
    pd.concat(users).to_csv(folder / "users.csv", index=False)
    tests = pd.DataFrame({"end": ends, "shipped": shipped})
    tests.insert(0, "start", [end - timedelta(days=23 if name in RUNNING else 13) for name, end in ends.items()])
    tests["reach"] = rng.choice([0.05, 0.1, 0.25, 0.4], len(tests))
    tests.to_csv(folder / "tests.csv", index_label="test_id")
    print(f"Wrote simulated users.csv and tests.csv to {folder}")

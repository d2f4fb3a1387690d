"""Write a simulated search marketplace into data/: a raw search log, the users in each test, and the tests.

The planted truth: a user's spend rises with their mean reciprocal rank. NDCG and MAP only resemble it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

WEEKS, TESTS_A_WEEK, USERS, RESULTS = 20, 4, 6000, 48
FIRST_DAY = pd.Timestamp("2025-01-06")
rng = np.random.default_rng(0)


def one_week(week: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Every user is in all of the week's tests at once, and their effects add up."""
    start = FIRST_DAY + pd.Timedelta(weeks=week)
    names = [f"test-{week + 1:02}{letter}" for letter in "abcd"]
    teams = rng.choice(["ranking", "interface"], TESTS_A_WEEK)
    treated = rng.random((TESTS_A_WEEK, USERS)) < 0.5
    ranking_gain = rng.normal(0, np.where(teams == "ranking", 0.5, 0.25)) @ treated
    direct_effect = np.where(teams == "interface", 0.5, 0) @ treated
    keen = rng.gamma(4, 0.25, USERS)

    # Each search ends in up to two purchases, which a better ranking puts higher.
    searcher = np.repeat(np.arange(USERS), rng.poisson(2 * keen))
    purchases = rng.binomial(2, np.minimum(0.15 * keen[searcher], 1))
    steps = rng.geometric(1 / (1 + 3 * np.exp(-ranking_gain[searcher])), (2, len(searcher)))
    first, second = steps[0], steps.sum(axis=0)
    searches = pd.DataFrame(
        {
            "user_id": searcher,
            "search_id": np.arange(len(searcher)) + week * 10**6,
            "searched_at": start + pd.to_timedelta(rng.integers(0, 6 * 86_400, len(searcher)), "s"),
        }
    )
    log = pd.concat(
        [
            searches.assign(position=1, bought=0)[purchases == 0],
            searches.assign(position=first, bought=1)[purchases >= 1],
            searches.assign(position=second, bought=1)[purchases == 2],
        ]
    )

    reciprocal_rank = (purchases >= 1) * (first <= RESULTS) / first
    mrr = np.bincount(searcher, reciprocal_rank, USERS) / np.maximum(np.bincount(searcher, minlength=USERS), 1)
    gmv = ((60 * mrr + 6 * keen + direct_effect) * rng.gamma(4, 0.25, USERS)).round(2)
    users = pd.concat(
        pd.DataFrame(
            {
                "experiment": name,
                "arm": np.where(arms, "b", "control"),
                "user_id": range(USERS),
                "exposure": start,
                "gmv": gmv,
            }
        )
        for name, arms in zip(names, treated, strict=True)
    )
    return log, users, pd.DataFrame({"experiment": names, "team": teams, "end": start + pd.Timedelta(days=6)})


if __name__ == "__main__":
    folder = Path(__file__).parent / "data"
    folder.mkdir(exist_ok=True)
    tables = zip(*map(one_week, range(WEEKS)), strict=True)
    for name, parts in zip(["searches", "users", "tests"], tables, strict=True):
        pd.concat(parts).to_csv(folder / f"{name}.csv", index=False)
    print(f"Wrote simulated searches, users and tests to {folder}")

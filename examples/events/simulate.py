"""Write a simulated shop's two raw tables into data/, and the tests' end dates.

The planted truth: orders come from clicks on results, so a test that raises the click-through rate raises gmv in
proportion. Tests also move how often people open their wish list, which causes nothing.
"""

from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd

WEEKS, TESTS_A_WEEK, USERS = 16, 4, 5000
FIRST_DAY, DAY = pd.Timestamp("2025-01-06"), 86_400
rng = np.random.default_rng(0)
IDS = np.array([str(UUID(bytes=rng.bytes(16), version=4)) for _ in range(USERS)])
KEEN = rng.gamma(2, 1 / 2, USERS)


def one_week(week: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Every user is in all of the week's tests, from a moment on Monday. The first week has none, and is history."""
    start, names = FIRST_DAY + pd.Timedelta(weeks=week), [f"test-{week:02}{letter}" for letter in "abcd"]
    treated = (rng.random((TESTS_A_WEEK, USERS)) < 0.5) & (week > 0)
    on_clicks, on_wishes = 1 + rng.normal(0, 0.08, (2, TESTS_A_WEEK)) @ treated
    exposed = rng.integers(0, DAY, USERS)
    views = rng.poisson(8 * KEEN)
    clicks = rng.binomial(views, np.clip(0.35 * on_clicks, 0, 1))
    counts = {"view": views, "click": clicks, "order": rng.binomial(clicks, 0.4), "wish": rng.poisson(KEEN * on_wishes)}
    events = []
    for event, each in counts.items():
        user = np.repeat(np.arange(USERS), each)
        time = start + pd.to_timedelta(rng.integers(exposed[user], 7 * DAY), "s")
        amount = rng.gamma(9, 3, len(user)).round(2) if event == "order" else np.nan
        events.append(pd.DataFrame({"user_id": IDS[user], "timestamp": time, "event": event, "amount": amount}))
    exposures = pd.concat(
        pd.DataFrame({"experiment": name, "variant": np.where(arms, "b", "control"), "user_id": IDS}).assign(
            timestamp=start + pd.to_timedelta(exposed, "s")
        )
        for name, arms in zip(names, treated, strict=True)
    )
    return pd.concat(events), exposures, pd.DataFrame({"experiment": names, "end": start + pd.Timedelta(days=6)})


if __name__ == "__main__":
    folder = Path(__file__).parent / "data"
    (folder / "events").mkdir(parents=True, exist_ok=True)
    logs, exposures, tests = zip(*map(one_week, range(WEEKS + 1)), strict=True)
    for week, log in enumerate(logs):
        log.to_csv(folder / "events" / f"week-{week:02}.csv", index=False)
    pd.concat(exposures[1:]).to_csv(folder / "exposures.csv", index=False)
    pd.concat(tests[1:]).to_csv(folder / "tests.csv", index=False)
    print(f"Wrote simulated events, exposures and tests to {folder}")

"""Each guard of the model, on and off, on the simulated archives that it is for: `python benchmarks/guards.py`."""

from unittest.mock import patch

import numpy as np

from cmma.simulation.study import SCENARIOS, Outcomes, run_replicates
from cmma.stats.model import priors

REPLICATES = 200
# The constant that turns each guard off when it is infinite, and the scenario that needs the guard.
GUARDS = {
    "Understated noise": ("UNDERSTATED_CHI2", "no cause; variances are half the truth"),
    "An archive of winners": ("FEWEST_AT_EDGE", "no cause; weak trials, kept if the KPI is significant"),
    "A noisy copy": ("FOLLOWS_Z", "a noisy cause with a precise follower"),
}


def wrong(name: str) -> str:
    scenario = next(one for one in SCENARIOS if one.name == name)
    return f"{Outcomes(run_replicates(scenario, 0, range(REPLICATES))).mean('wrong')[0]:.1%}"


if __name__ == "__main__":
    print("| Guard | Simulated archive | Wrong without it | Wrong with it |\n|:--|:--|--:|--:|")
    for guard, (constant, name) in GUARDS.items():
        with patch.object(priors, constant, np.inf):
            without = wrong(name)
        print(f"| {guard} | {name} | {without} | {wrong(name)} |", flush=True)

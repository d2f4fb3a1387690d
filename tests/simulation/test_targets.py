"""Quick, seeded versions of the study that `cmma simulate` runs in full."""

from functools import cache

import numpy as np
import pytest

from cmma.simulation import published, worlds
from cmma.simulation.scenarios.clean import paper_name
from cmma.simulation.study import SCENARIOS, Outcomes, run_replicates
from cmma.simulation.tables import differs
from cmma.stats.verdict.candidate import assess, gate

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("targets")]
BY_NAME = {scenario.name: scenario for scenario in SCENARIOS}


@cache
def outcomes(name):
    return Outcomes(run_replicates(BY_NAME[name], 0, range(round(100 * BY_NAME[name].share))))


@pytest.mark.parametrize("name", [name for name, scenario in BY_NAME.items() if scenario.targets])
def test_target(name):
    for target in BY_NAME[name].targets:
        value, error = outcomes(name).mean(target.measure)
        if value in (0, 1):  # a share with no exception shows no spread, so its error is taken at the target
            bound = min(max(value, target.low), target.high)
            error = np.sqrt(bound * (1 - bound) / len(outcomes(name).frame))
        # So few replicates can show a miss only where it exceeds their own error.
        assert target.low - 2 * error <= value <= target.high + 2 * error, target.label


@pytest.mark.parametrize("estimator", published.TABLE_1)
def test_table_1_agrees_with_the_paper(estimator):
    found, (bias, coverage) = outcomes(paper_name(200, "None")), published.TABLE_1[estimator][0]
    assert not differs(found, f"{estimator} bias", bias)
    assert not differs(found, f"{estimator} coverage", coverage)
    assert differs(found, f"{estimator} bias", bias + 0.1)


@pytest.mark.parametrize("violation", ["A2", "A3", "A4"])
def test_table_2_agrees_with_the_paper(violation):
    found = outcomes(paper_name(200, violation))
    assert not differs(found, "paper bias", published.TABLE_2[violation][0][0])
    assert (found.mean("refused")[0] > 0.95) == (violation == "A4")


def test_the_papers_estimator_is_fooled_where_ours_is_not():
    assert outcomes("190 weak trials (F ≈ 2), slope 0").mean("paper significant")[0] > 0.95


@pytest.mark.parametrize("coef", [(2,), (5, -0.5)])
def test_the_simulated_bystander_has_the_larger_lift_alone(coef):
    leads = []
    for seed in range(20):
        archive = worlds.four_candidates(np.random.default_rng(seed), coef=coef, degree=3)
        cause, bystander = (assess(archive, n, gate(archive, n)).responses[0].lift for n in ("cause", "bystander"))
        leads.append(bystander.value > cause.value)
    assert np.mean(leads) >= 0.9


def test_a_replicate_depends_on_its_seed_and_number_alone():
    scenario = BY_NAME["clean"]
    assert run_replicates(scenario, 0, range(3))[2:] == run_replicates(scenario, 0, range(2, 3))
    assert run_replicates(scenario, 0, range(1)) != run_replicates(scenario, 1, range(1))

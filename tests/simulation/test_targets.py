"""Seeded guards on the study that `cmma simulate` runs in full.

Each guard holds one target tightly, and has to fail when the mechanism behind it is off. All other targets are pooled.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from itertools import count

import numpy as np
import pytest
from scipy import stats
from sequential import failure_of, is_rare, meets

from cmma.simulation import published, worlds
from cmma.simulation.scenarios import GROUPS, SCENARIOS
from cmma.simulation.scenarios.clean import paper_name
from cmma.simulation.scenarios.measures import Mean, Ratio
from cmma.simulation.study import Outcomes, run_replicates
from cmma.simulation.tables import differs
from cmma.stats.archive import Archive
from cmma.stats.estimators.relevance import Relevance, gate
from cmma.stats.model.splits import Splits
from cmma.stats.screen.screening import screen
from cmma.stats.verdict.candidate import assess

pytestmark = pytest.mark.slow
BY_NAME = {scenario.name: scenario for scenario in SCENARIOS}
# No guard looks at the unscreened analysis or the rivals, which take half the time of a rough archive.
BY_NAME |= {rough.name: replace(rough, replicate=partial(rough.replicate, compare=False)) for rough in GROUPS["rough"]}
PRIORS, ROUGH, AGES = "cmma.stats.model.priors.", "cmma.simulation.scenarios.rough.", "cmma.simulation.scenarios.ages."


def trials_with(change, trials=Archive.trials):
    return "cmma.stats.archive.Archive.trials", lambda *given, **named: change(trials(*given, **named))


NO_CORRECTION = trials_with(lambda trials: replace(trials, noise=trials.noise * np.eye(trials.noise.shape[1])))
NO_FAULTS = ROUGH + "screen", lambda archive, *scale, robust=True: screen(archive, *scale, robust=False)
# By mechanism: a scenario, the measure of its target, and the name and the value that turn the mechanism off.
GUARDS = {
    "the correction for shared noise": (paper_name(200, "None"), "corrected coverage", NO_CORRECTION),
    "that correction in weak trials": ("190 weak trials (F ≈ 2), slope 0", "corrected significant", NO_CORRECTION),
    "the gate": (
        "nothing moves the candidate, 200 units an arm",
        "passes",
        ("cmma.stats.estimators.relevance.check_relevance", lambda *_: Relevance(passed=True)),
    ),
    "logging changes": ("logging changes in 3%", "wrong", NO_FAULTS),
    "outages": ("outages in 3%", "lift coverage", NO_FAULTS),
    "the scale": (
        "more uneven levels, proportional effects",
        "lift coverage",
        ("cmma.stats.screen.scale.usable_levels", lambda archive: {}),
    ),
    "an archive of winners": (
        "no cause; weak trials, kept if the KPI is significant",
        "wrong",
        (PRIORS + "FEWEST_AT_EDGE", np.inf),
    ),
    "a noisy copy": ("a noisy cause with a precise follower", "wrong", (PRIORS + "FOLLOWS_Z", np.inf)),
    "a consequence": ("a candidate that the KPI causes", "wrong", (PRIORS + "CHAIN_CHI2", np.inf)),
    "a follower": ("one follower of an unlisted cause", "follower wins", (PRIORS + "REFUTING_LAG", np.inf)),
    "areas": ("it does nothing there, normal moves", "areas", (PRIORS + "MOST_AREAS", 0)),
    "several causes": (
        "features raise the cause and a harmful metric together",
        "own drivers",
        (PRIORS + "FURTHER_CAUSE", 1e-300),
    ),
    "learnt noise correlations": (
        "weak trials, no cause and no covariances",
        "none",
        (PRIORS + "UNKNOWN_CORRELATION_SD", 1e-6),
    ),
    "an unlisted cause": ("the cause is not listed, and four metrics follow it", "unlisted", (PRIORS + "FAMILIES", ())),
    "drift": (
        "the cause stopped working for the last third",
        "drift",
        ("cmma.stats.screen.screening.find_splits", lambda *_: Splits()),
    ),
    "the blend": (
        "forecasts: a precise KPI, 150 tests",
        Ratio("blend gain", ("known gain",)),
        ("cmma.stats.forecast.learn._MOST_CANDIDATES", 0),
    ),
    "a late guardrail's pull to the usual": (
        "forecasts: one of 1%, with large direct effects",
        "holds at the margin",
        ("cmma.stats.forecast.decide._LEAST_RELIABILITY", 1),
    ),
    "a test's age": ("a bump of 3% that the KPI shows too", "first coverage", (AGES + "fit_ageing", lambda *_: None)),
    "scoring on noise that a rule did not see": (
        "replay: candidates only share the KPI's noise",
        Ratio("the KPI error", ("cmma gain", "the KPI gain", "the north star gain")),
        ("cmma.stats.evidence.thinning.Thinned.gains", lambda self, ships: np.mean(ships * self.seen[..., 0], axis=0)),
    ),
    "shrinking launches by all metrics": (
        "impact: 200 tests, a noisy KPI",
        Ratio("total", ("alone",), rmse=True),
        ("cmma.stats.forecast.learn._MOST_CANDIDATES", 0),
    ),
    "the doubt that launches share": (
        "impact: the same without covariances",
        "total coverage",
        ("cmma.stats.impact._FACTORS", 0),
    ),
}


def replicate(name, number):
    return run_replicates(BY_NAME[name], 0, range(number, number + 1))[0]


# With every mechanism on. The first two guards and the tests against the paper look at the same replicates.
sound_replicate, shares_replicates = cache(replicate), pytest.mark.xdist_group("paper")


@pytest.mark.parametrize(
    "mechanism", [pytest.param(name, marks=[shares_replicates] * (GUARDS[name][2] is NO_CORRECTION)) for name in GUARDS]
)
def test_a_target_is_met_with_its_mechanism_and_missed_without(mechanism, monkeypatch):
    name, measure, switch = GUARDS[mechanism]
    assert meets(BY_NAME[name], measure, (sound_replicate(name, number) for number in count()))
    monkeypatch.setattr(*switch)
    assert not meets(BY_NAME[name], measure, (replicate(name, number) for number in count()))


@pytest.mark.parametrize(("allowed", "broken"), [(0.02, 0.1), (0.08, 0.18)])
def test_the_guards_tell_a_rate_at_its_target_from_a_broken_one(allowed, broken):
    rng = np.random.default_rng(0)
    sound, unsound = (
        np.mean([is_rare(rng.random(5000) < rate, allowed) for _ in range(500)]) for rate in (allowed, broken)
    )
    assert (sound > 0.96, unsound < 0.02) == (True, True)


def test_all_scenarios_together_fail_no_more_often_than_their_targets_allow(study):
    """A few archives of each kind: too few to hold one target, and enough for a fault that many of them share."""
    failed, expected = defaultdict(int), defaultdict(float)
    for scenario, rows in study.rows:
        for target in scenario.targets:
            bad, allowed = failure_of(target)
            values = [row[target.statistic] for row in rows if isinstance(row.get(target.statistic), bool | np.bool_)]
            if values and 0 <= allowed < 1:
                failed[target.statistic] += values.count(bad)
                expected[target.statistic] += allowed * len(values)
    assert len(failed) > 15
    assert [name for name in failed if stats.poisson.sf(failed[name] - 1, expected[name]) < 0.005] == []


def outcomes(name):
    return Outcomes([sound_replicate(name, number) for number in range(100)])


@shares_replicates
@pytest.mark.parametrize("estimator", published.TABLE_1)
def test_table_1_agrees_with_the_paper(estimator):
    found, (bias, coverage) = outcomes(paper_name(200, "None")), published.TABLE_1[estimator][0]
    assert not differs(found, Mean(f"{estimator} bias"), bias)
    assert not differs(found, f"{estimator} coverage", coverage)
    assert differs(found, Mean(f"{estimator} bias"), bias + 0.1)


@pytest.mark.parametrize("violation", ["A2", "A3", "A4"])
def test_table_2_agrees_with_the_paper(violation):
    found = outcomes(paper_name(200, violation))
    assert not differs(found, Mean("paper bias"), published.TABLE_2[violation][0][0])
    assert (found.mean("refused")[0] > 0.95) == (violation == "A4")


@shares_replicates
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

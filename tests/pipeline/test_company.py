"""The company's total, on a simulated archive with reaches, holdouts, reruns and launches that can't be counted."""

import numpy as np
import pandas as pd
import pytest
from launches import product, simulate

import cmma
from cmma.report.html import render_html
from cmma.report.model import Report
from cmma.result.wording import as_share, impact_in_words
from helpers import source

ARMS, TESTS, TRUTH = simulate(kpi_error=0.003)
SHIPPED = list(TESTS.dropna().experiment)
REACHES = pd.Series(np.random.default_rng(1).uniform(0.02, 0.6, len(TESTS)).round(2), TESTS.experiment)
WITH_REACH = TESTS.assign(reach=REACHES.to_numpy())


def run(arms=ARMS, tests=TESTS, **settings):
    sources = [source("arms", arms), source("experiments", tests)]
    return cmma.analyze(
        {"kpi": "gmv", "candidates": ["mrr"], "covariates": ["team"], "sources": sources, "impact": {"reach": 1}}
        | settings
    )


def test_each_launch_counts_by_its_reach_in_parts_that_add_up():
    written = WITH_REACH.assign(reach=[f"{reach:.0%}" for reach in REACHES])
    written.loc[written.experiment == SHIPPED[0], "reach"] = None
    found = run(tests=written, impact={"reach": REACHES[SHIPPED[0]], "kpi_per_year": 120e6})
    company, launches = found.impact.company, found.impact.launches
    assert company.estimate == pytest.approx(product(REACHES[one.experiment] * one.effect.estimate for one in launches))
    assert company.ci[0] < product((REACHES * TRUTH)[SHIPPED]) < company.ci[1] < found.impact.ci[0]
    assert company.per_year == pytest.approx(120e6 * company.estimate)
    for parts in (
        company.by_test.values(),
        [*company.by_driver.values(), company.other_routes],
        [period.estimate for period in company.by_year.values()],
        [part for period in company.by_quarter.values() for part in period.by_covariate.values()],
    ):
        assert sum(parts) == pytest.approx(company.estimate)
    assert company.by_driver["mrr"] > 3 * abs(company.other_routes)
    assert list(company.by_year) == ["2024", "2025"]
    assert " a year" in impact_in_words(found.impact, found)


def test_without_a_reach_there_is_no_total_for_the_company():
    found = run(tests=WITH_REACH.assign(reach=WITH_REACH.reach.mask(TESTS.experiment == SHIPPED[-1])), impact={})
    assert (found.impact.company, SHIPPED[-1] in found.impact.company_reason) == (None, True)
    page = render_html(Report(found))
    assert all(words in page for words in ("no total for the company", "reach = 1", "Effect in its test"))
    assert as_share(found.impact) not in page
    assert found.impact_between(until="2024-12-31").company


@pytest.mark.parametrize(("role", "cell"), [("reach", 15), ("reach", -0.1), ("reach", "most"), ("holdout", "maybe")])
def test_a_role_that_cannot_be_read_names_the_test(role, cell):
    with pytest.raises(cmma.InputError, match=f'the {role} of e007 is "{cell}'):
        run(tests=TESTS.assign(**{role: TESTS.experiment.map({"e007": cell})}))


def with_experiment(name, effect, error, arms=("control", "b"), **facts):
    """The archive with one more experiment, which has the KPI alone."""
    means = {"mean": 20 * np.array([1, 1 + effect]), "se": 20 * error / 2**0.5}
    rows = pd.DataFrame({"experiment": name, "arm": arms, "metric": "gmv", "n": 10_000, **means})
    return pd.concat([ARMS, rows]), pd.concat([WITH_REACH, pd.DataFrame([{"experiment": name, **facts}])])


@pytest.mark.parametrize(
    ("lasting", "arms"), [(1, ("control", "b")), (1, ("holdout", "control")), (0.2, ("control", "b"))]
)
def test_a_holdout_is_no_trial_and_checks_the_launches_of_its_time(lasting, arms):
    days, ends = pd.date_range("2024-03-01", "2025-06-30"), pd.to_datetime(TESTS.set_index("experiment").end[SHIPPED])
    truth = np.mean([product((REACHES * TRUTH)[ends.index[ends.between(days[0], day, "left")]]) for day in days])
    facts = {"start": "2024-03-01", "end": "2025-06-30", "holdout": True, "shipped": "b" if "b" in arms else None}
    found, plain = run(*with_experiment("h1", lasting * truth, 0.001, arms, **facts)), run(tests=WITH_REACH)
    assert (found.quality.trials, found.impact.company, found.forecasts) == (len(TESTS), plain.impact.company, [])
    (holdout,) = found.impact.holdouts
    assert holdout.measured.estimate == pytest.approx(lasting * truth)
    assert holdout.claimed.ci[0] < truth < holdout.claimed.ci[1]
    assert (
        (holdout.gap.ci[1] < 0)
        == ("bear out only" in impact_in_words(found.impact, found).split(". ")[0])
        == (lasting < 1)
    )
    assert "Its launches claim" in render_html(Report(found))


def test_a_long_shipped_test_that_spans_launches_is_not_counted_until_someone_says_what_it_is():
    facts = {"team": "a", "start": "2024-03-01", "end": "2024-12-31", "shipped": "b", "reach": 1}
    arms, tests = with_experiment("all of 2024", 0.01, 0.01, **facts)
    tests["start"] = tests.start.fillna((pd.to_datetime(tests.end) - pd.Timedelta(days=20)).astype(str))
    (asked,) = run(arms, tests).impact.left_out
    assert (asked.experiment, "Is it a holdout?" in asked.reason, asked.possible) == ("all of 2024", True, None)
    assert run(arms, tests.assign(holdout=False)).impact.trials == len(SHIPPED) + 1


@pytest.mark.parametrize("effect", [-0.29, 0.25])
def test_the_interval_spans_both_readings_of_a_launch_that_is_set_aside(effect):
    found = run(*with_experiment("paywall", effect, 0.005, team="a", end="2024-05-01", shipped="b", reach=0.8))
    company, fault = found.impact.company, product((REACHES * TRUTH)[SHIPPED])
    assert all(company.ci[0] < total < company.ci[1] for total in (fault, product([fault, 0.8 * effect])))
    assert "paywall/b" in impact_in_words(found.impact, found)


def test_a_launch_that_is_lost_to_a_fault_widens_the_interval():
    plain = run(tests=WITH_REACH).impact.company
    found = run(*with_experiment("lost", np.nan, 0.01, team="a", end="2024-05-01", shipped="b", reach=1)).impact.company
    assert (found.estimate, found.ci[0] < plain.ci[0], found.ci[1] > plain.ci[1]) == (plain.estimate, True, True)


def test_reruns_are_one_launch_with_the_evidence_of_all():
    again = {name: f"{name} again" for name in SHIPPED[:6]}
    rows = ARMS[ARMS.experiment.isin(again)]
    true = rows.experiment.map(TRUTH) * (rows.arm == "b") / np.where(rows.metric == "mrr", 0.6, 1)
    rows = rows.assign(mean=rows.groupby(["experiment", "metric"])["mean"].transform("first") * (1 + true))
    arms = pd.concat([ARMS, rows.replace({"experiment": again})])
    tests = TESTS.assign(idea=TESTS.experiment)
    reruns = tests[tests.experiment.isin(again)].replace({"experiment": again}).assign(shipped=["b", None] * 3)
    found, once = run(arms, pd.concat([tests, reruns]), family="idea").impact, run().impact
    assert (found.trials, found.left_out) == (len(SHIPPED), [])
    assert found.estimate == pytest.approx(once.estimate, rel=0.15)
    for pooled, single in zip(found.launches[:6], once.launches[:6], strict=True):
        assert len(pooled.reruns) == 1
        assert np.ptp(pooled.effect.ci) < np.ptp(single.effect.ci)


def test_the_total_of_a_kpi_below_zero_and_of_one_where_lower_is_better():
    """A loss of 20 that grows by a tenth twice has grown by 21%."""
    arms = ARMS.assign(mean=ARMS["mean"] * np.where(ARMS.metric == "gmv", -1, 1))
    found = run(arms, lower_is_better=["gmv"], impact={"reach": 1, "kpi_per_year": -1000})
    company, mirror = found.impact.company, run().impact.company
    assert (company.estimate, *company.ci, company.raw) == pytest.approx(
        (-mirror.estimate, -mirror.ci[1], -mirror.ci[0], -mirror.raw), rel=1e-3
    )
    assert (company.per_year, sum(company.by_test.values())) == pytest.approx(
        (1000 * company.estimate, company.estimate)
    )
    assert "a fall in gmv is a gain" in impact_in_words(found.impact, found)

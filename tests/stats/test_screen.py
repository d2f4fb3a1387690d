"""The screen and the guards, on single simulated archives with a planted answer. The study has their error rates."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from cmma.simulation import rivals
from cmma.simulation.rough_worlds import World
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.screen.screening import screen
from cmma.stats.screen.spread import fit_spread, selection_factor
from cmma.stats.trials import Trials
from cmma.stats.verdict.candidate import lift_interval
from cmma.stats.verdict.decision import fit_and_decide


def draw(seed=0, **settings):
    return World(**settings).draw(np.random.default_rng(seed)).archive


def weigh(screening):
    return fit_and_decide(screening.archive, screening.model)


def jump(archive, trials, metric="cause", share=0.25):
    effects = archive.effect(metric).copy()
    effects[trials] += share * archive.baselines[metric]
    return replace(archive, effects={**archive.effects, metric: effects})


def with_teams(archive):
    team = archive.experiment % 4
    effects = {**archive.effects, "kpi": archive.effect("kpi") + 0.03 * team * archive.baselines["kpi"]}
    return replace(archive, effects=effects, covariates={"team": team.astype(str)})


def without_covariances(archive):
    return replace(archive, noise={both: values for both, values in archive.noise.items() if both[0] == both[1]})


def with_gaps(archive):
    gaps = {
        name: np.where(np.arange(len(archive.experiment)) % 5 == i, np.nan, archive.effect(name))
        for i, name in ((1, "cause"), (2, "bystander"))
    }
    return replace(archive, effects={**archive.effects, **gaps})


@pytest.mark.parametrize("change", [lambda archive: archive, with_teams, without_covariances, with_gaps])
def test_exactly_the_broken_trials_are_set_aside(change):
    archive = jump(change(draw()), [3, 40, 78, 99])
    screening = screen(archive)
    assert np.flatnonzero(screening.discordant).tolist() == [3, 40, 78, 99]
    assert weigh(screening)[1].contenders[0] == "cause"
    assert not screen(archive, robust=False).outliers


def test_a_trial_that_unmasks_a_bystander_is_kept():
    assert not screen(jump(draw(), [3, 40], "bystander")).discordant.any()


def test_a_jump_is_found_where_a_bystander_predicts_best_by_chance():
    screenings = [screen(jump(draw(seed, trials=30), [3])) for seed in range(60)]
    misled = [one for one in screenings if (one.probability("bystander") or 0) > one.probability("cause")]
    assert misled
    assert np.mean([3 in one.outliers and "cause" in one.outliers[3].metrics for one in misled]) > 0.8


def test_a_lift_spans_both_scales_only_where_the_trials_leave_both_open():
    assert screen(draw(level_spread=1.5, ratio_spread=0.4)).other_scale is None
    screenings = [screen(draw(seed, trials=30, level_spread=1, ratio_spread=0.1)) for seed in range(10)]
    undecided = [one for one in screenings if one.other_scale]
    assert undecided
    for one in undecided:
        own, other = (fit_and_decide(archive, None)[0][0] for archive in (one.archive, one.other_scale))
        ends = [*own.responses[0].lift.ci, *other.responses[0].lift.ci]
        assert lift_interval(own, one.other_scale) == (min(ends), max(ends))


def test_the_few_trials_that_hold_all_the_information_are_kept():
    archive, rng = draw(effect=1e-6, own=1e-6), np.random.default_rng(1)
    moves = rng.choice([-1, 1], 15) * rng.uniform(0.02, 0.06, 15)
    screening = screen(jump(jump(archive, range(15), "cause", moves), range(15), "kpi", 0.6 * moves))
    assessments, decision = weigh(screening)
    assert (screening.discordant.sum(), decision.contenders) == (0, ("cause",))
    assert assessments[0].responses[0].lift.value == pytest.approx(0.06, rel=0.1)


@pytest.mark.parametrize("trials", [40, 600])
def test_outages_do_not_make_a_cause_of_a_metric_that_nothing_else_moves(trials):
    archive = draw(elasticity=0, effect=1e-6, own=1e-6, trials=trials)
    for metric in archive.metrics:
        archive = jump(archive, range(0, len(archive.experiment), 33), metric, -0.15)
    assert weigh(screen(archive))[1].status == "none"


def test_the_order_of_trials_changes_nothing():
    archive = draw(logging=0.03, outages=0.03, level_spread=1, ratio_spread=0.3)
    order = np.random.default_rng(0).permutation(len(archive.experiment))
    shuffled = replace(archive.take(order), experiment=archive.experiment.max() - archive.experiment[order])
    one, other = screen(archive), screen(shuffled)
    assert one.discordant.any()
    assert np.array_equal(one.discordant[order], other.discordant)
    lifts = [weigh(screening)[0][0].responses[0].lift.ci for screening in (one, other)]
    assert lifts[0] == pytest.approx(lifts[1], rel=1e-6)


@pytest.mark.parametrize(("additive", "scale"), [(False, "relative"), (True, "absolute")])
def test_the_scale_is_the_one_planted(additive, scale):
    screening = screen(draw(level_spread=1, ratio_spread=0.4, additive=additive))
    assert (screening.scale, screening.scale_reason) == (scale, "fits_better")


def test_the_parts_of_the_spread_are_those_of_a_gamma_regression():
    rng = np.random.default_rng(0)
    sampling, predicted = rng.lognormal(0, 1, 3000), rng.normal(0, 3, 3000)
    squares = (2 * sampling + 0.5 + 0.1 * predicted**2) * rng.chisquare(1, 3000)
    found = fit_spread(squares, sampling, predicted)
    with pytest.warns(UserWarning, match="Identity link"):
        model = sm.GLM(
            squares,
            np.column_stack([sampling, np.ones(3000), predicted**2]),
            sm.families.Gamma(sm.families.links.Identity()),
        )
    assert (found.factor, found.direct, found.growth) == pytest.approx(
        model.fit(start_params=[2, 0.5, 0.1]).params, rel=0.01
    )


def test_noise_that_is_understated_is_measured():
    assert screen(draw(trials=1000, stated_variance=0.4)).noise_factor == pytest.approx(2.5, rel=0.15)
    assert screen(draw(trials=1000)).noise_factor == 1


@pytest.mark.parametrize("kept_if", [None, "kpi", "kpi up", "any"])
def test_an_archive_of_winners_is_noticed(kept_if):
    assert (selection_factor(draw(kept_if=kept_if)) > 1) == bool(kept_if)


def test_no_trial_carries_a_bounded_fit():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=149), 60)
    y = np.append(x[:-1] + rng.normal(0, 0.5, 149), 90)
    trials = Trials(
        np.column_stack([y, x]),
        np.tile(np.diag([0.25, 0.0]), (150, 1, 1)),
        np.ones((150, 1)),
        np.arange(150),
        np.full(150, 0.5),
    )
    bounded = fit_corrected(replace(trials, bounded=True))
    centred = x - np.average(x, weights=bounded._weights)
    shares = bounded._weights * centred**2 / (bounded._weights @ centred**2)
    assert shares.max() == pytest.approx(2 / np.sqrt(150), rel=0.1)
    assert abs(bounded.coef[0] - 1) < 0.15 < 0.4 < fit_corrected(trials).coef[0] - 1


def test_copies_in_one_family_add_no_certainty():
    trials = draw(trials=60).trials(["cause"])
    rows = np.tile(np.arange(len(trials.effects)), 4)
    copies = Trials(
        trials.effects[rows], trials.noise[rows], trials.design[rows], np.arange(len(rows)), trials.control_share[rows]
    )
    once = fit_corrected(trials).se[0]
    assert fit_corrected(replace(copies, family=trials.experiment[rows])).se[0] == pytest.approx(once, rel=0.05)
    assert fit_corrected(copies).se[0] < 0.55 * once


@pytest.mark.parametrize("rival", [rivals.raps, rivals.weighted_median, rivals.total_covariance])
def test_each_rival_finds_the_slope_of_a_large_clean_archive(rival):
    trials = draw(trials=1000, effect=0.02).trials(["cause"])
    assert rival(trials.effects, trials.noise) == pytest.approx(0.6 * 20, rel=0.02)

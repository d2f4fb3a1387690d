"""What the report, the terminal and the history show of the model of causes."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from report.stores import analyze_store, metric_store

import cmma
from cmma.cli.terminal import show_result
from cmma.report.blocks import Figures, Heading, Table
from cmma.report.html import render_html
from cmma.report.markdown import escape, render_markdown
from cmma.report.model import Report
from cmma.result.notices import Note, from_notes
from cmma.result.numbers import with_interval
from helpers import ROOT, analyze, source


@pytest.fixture(scope="module")
def trade_off():
    return analyze_store(metric_store())


def first(section, kind):
    return next(block for block in section.blocks if isinstance(block, kind))


def columns(section):
    table = first(section, Table)
    return dict(zip(table.header, zip(*table.rows, strict=True), strict=True))


def test_the_first_screen_has_five_things_and_the_reason_for_a_second_worth(trade_off):
    answer = Report(trade_off).answer
    assert [block.text for block in answer.blocks if isinstance(block, Heading)] == [
        *("What to do this week", "What changed", "What the launches added", "How cmma has done on these tests")
    ]
    assert "typical" not in trade_off.verdict.explanation
    assert "because raising clicks has tended to make latency worse." in trade_off.verdict.explanation
    assert re.search(r"clicks leads to gmv \(gains .*latency leads to gmv", first(answer, Figures).figures[0].alt)


def test_a_trade_off_is_priced(trade_off):
    (answer,) = Report(trade_off).worth
    drivers = columns(answer)
    assert (drivers["Metric"], drivers["Chance that it is a direct cause"]) == (
        ("clicks", "latency"),
        ("over 99%", "over 99%"),
    )
    one, rate = (cell.partition("%")[0] for cell in drivers["Exchange rate"])
    assert (one, float(rate)) == ("1", pytest.approx(0.5, abs=0.05))
    assert f"making latency worse by 1% cancels an improvement of {rate}% in clicks" in render_markdown(answer)


def test_a_harmful_driver_has_its_rate_read_the_other_way():
    text = render_markdown(Report(analyze_store(metric_store(), lower_is_better=[])).worth[0])
    assert re.search(r"raising latency by 1% cancels an improvement of 0\.\d+% in clicks", text)


def test_the_ranking_and_the_figure_lead_with_the_lift_held_fixed(trade_off):
    report, clicks = Report(trade_off), trade_off.candidates["clicks"]
    held, alone = (with_interval(lift, percent=True) for lift in (clicks.lift_held_fixed, clicks.lift))
    assert first(report.ranking, Table).rows[0] == ("clicks", "winner", "over 99%", held, alone, "150")
    assert (
        f"lifts: clicks, others held fixed, {held}; clicks, alone, {alone};"
        in first(report.ranking, Figures).figures[0].alt
    )
    assert f"gains: clicks, {held}; latency" in first(*report.worth, Figures).figures[0].alt
    assert "The chance that it is a direct cause is over 99%." in render_markdown(report.candidates[0])


def test_a_lone_candidate_is_promised_no_lift_held_fixed(capsys):
    result = analyze_store(metric_store(), ["clicks"], lower_is_better=[])
    show_result(result)
    assert result.drivers
    assert "held fixed" not in render_html(Report(result)) + capsys.readouterr().out


def test_the_terminal_shows_drivers_and_probabilities(trade_off, capsys):
    show_result(trade_off)
    shown = " ".join(capsys.readouterr().out.split())
    assert "driver holds a direct cause lift held fixed usual swing exchange rate clicks over 99%" in shown
    assert "latency smaller lift over 99%" in shown


@pytest.mark.parametrize(
    ("store", "candidates", "key"),
    [({"stops": True}, ["*"], "drift"), ({"followers": 4}, ["follower*", "latency"], "unlisted_cause")],
)
def test_a_drift_and_an_unlisted_cause_are_told_once_on_the_first_screen(store, candidates, key):
    result = analyze_store(metric_store(**store), candidates)
    assert getattr(result, key)
    report = Report(result)
    opening, rest = render_markdown(report.answer), render_markdown(report.caveats, *report.worth)
    told = escape(result.verdict.explanation.rpartition(". ")[2])  # these findings come last
    assert (opening.count(told), rest.count(told)) == (1, 0)


@pytest.mark.parametrize(
    ("store", "candidates", "settings"),
    [
        ({}, ["*"], {}),
        ({}, ["clicks"], {"lower_is_better": [], "noise_correlation": 0.2}),
        ({}, ["other0"], {"lower_is_better": []}),
        ({"tests": 20, "followers": 1}, ["*"], {}),
        ({"stops": True}, ["*"], {}),
        ({"followers": 4}, ["follower*", "latency"], {}),
    ],
)
def test_the_first_screen_is_in_plain_words_and_its_warnings_lead_somewhere(store, candidates, settings):
    result = analyze_store(metric_store(**store), candidates, **settings)
    page = render_html(Report(result))
    first_screen = page.partition("<section")[2].partition('<section id="worth">')[0]
    assert not re.findall(r"(?i)\blifts?\b|held fixed|relevance|\b[Fp] = |slope|\bfit(?:ted)?\b", first_screen)
    items = re.findall("<li>(.*?)</li>", html.unescape(first_screen))
    warned = [item for item in items if item.startswith(tuple(result.warnings))]
    assert warned
    for item in warned:
        (key,) = re.findall('href="#(.*?)"', item)
        assert f'<section id="{key}">' in page


def test_the_first_figure_of_a_lone_candidate_has_the_headlines_gain():
    result = analyze_store(metric_store(), ["clicks"], lower_is_better=[])
    gain = re.search(r"gmv by (.*?\))", result.verdict.headline)[1]
    assert first(*Report(result).worth, Figures).figures[0].alt == f"Forest plot of gains: clicks, {gain}."


def test_of_many_candidates_the_leading_ones_get_figures_and_all_get_a_row():
    result = analyze_store(metric_store(others=28))
    report = Report(result)
    shown = columns(report.ranking)["Candidate"]
    assert (shown[:2], len(shown), len(report.candidates)) == (("clicks", "latency"), 7, 7)
    chances = {name: one.probability for name, one in result.candidates.items()}
    assert min(chances[name] for name in shown) >= max(chances[name] for name in chances.keys() - shown)
    assert sorted(columns(*report.all_candidates)["Candidate"]) == sorted(result.candidates)
    answer = render_markdown(*report.worth)
    assert "23 more candidates" in answer
    assert set(re.findall(r"other\d+", re.sub(r"\(data:.*", "", answer))) == set(shown[2:])


@pytest.mark.parametrize("release", ["0.1.0", "v1", "v2"])
def test_a_stored_result_is_shown_without_the_model(release, capsys):
    result = cmma.load_result(ROOT / "tests" / "stored" / release)
    show_result(result)
    shown = (render_html(Report(result)) + capsys.readouterr().out).lower()
    assert ("lift alone" in shown) == any(one.lift for one in result.candidates.values())
    assert not re.search("direct cause|verdict goes by", shown)


@pytest.mark.parametrize(("metrics", "messages"), [(2, 2), (50, 1)])
def test_the_same_note_on_many_metrics_is_one_warning(metrics, messages):
    notes = [Note(reason="heavy_tails", metric=f"m{n}", count=1, share=None, message=f"m{n}.") for n in range(metrics)]
    assert len(from_notes(notes, "warning")) == messages
    assert "m1" in " ".join(notice.message for notice in from_notes(notes, "warning"))


def test_corrected_effects_are_nearer_to_the_truth_and_gaps_are_mapped():
    rng, names = np.random.default_rng(0), [f"e{number:03}" for number in range(120)]
    moved = rng.normal(size=120)
    measured = {"gmv": (2 * moved, 2.0), "mrr": (moved, 0.2), "ndcg": (rng.normal(size=120), 0.2)}
    rows = pd.concat(
        pd.DataFrame({"experiment": names, "metric": metric, "effect": rng.normal(true, se), "se": se})
        for metric, (true, se) in measured.items()
    )[:-70]
    result = analyze(source("effects", rows), noise_correlation=0)
    corrected = pd.DataFrame(result.corrected_effects).set_index("experiment").loc[names]
    errors = corrected.effect - 2 * moved
    assert errors.std() < 0.7
    assert (errors.abs() < 1.96 * corrected.se).mean() > 0.9
    report = Report(result)
    assert columns(report.experiments)["Remarks"][49:51] == ("", "It lacks ndcg.")
    assert "ndcg (50), " in first(*report.gaps, Figures).figures[0].alt.replace(" and", ",")

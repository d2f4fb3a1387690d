"""A result of any release opens whole, and its notices are data."""

import json
import re

import pytest
from report.stores import analyze_store, metric_store

import cmma
from cmma.report.sections.answer import answer, caveats
from cmma.result.notices import TEMPLATES, lost_trials
from helpers import ROOT

STORED = sorted((ROOT / "tests" / "stored").glob("*/result.json"))


def assert_holds(loaded, stored, where="result"):
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(loaded[key], value, f"{where}.{key}")
    elif isinstance(stored, list):
        for index, both in enumerate(zip(loaded, stored, strict=True)):
            assert_holds(*both, f"{where}[{index}]")
    else:
        assert loaded == stored, where


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.parent.name)
def test_every_stored_value_is_kept_and_every_caveat_is_shown(path):
    stored, result = json.loads(path.read_text()), cmma.load_result(path)
    assert_holds(result.to_dict(), stored)
    assert cmma.Result.model_validate_json(result.to_json()) == result
    assert [text for text in stored["caveats"] if repr(text) not in repr([answer(result), caveats(result)])] == []
    assert {"key_assumption"} <= {notice.code for notice in result.notices}


@pytest.fixture(scope="module")
def warned():
    """Few tests, gaps in one candidate, no covariances, and a cap that does nothing."""
    rows = metric_store(tests=25)
    return analyze_store(rows[(rows.metric != "other0") | (rows.experiment < 15)], caps={"gmv": 100})


def test_a_notice_is_its_code_and_values(warned):
    notices = {notice["code"]: notice for notice in json.loads(warned.to_json())["notices"]}
    assert {"trials_lost", "no_covariances", "few_experiments", "cap_unused", "key_assumption"} <= notices.keys()
    assert notices["trials_lost"]["values"] == {"trials": 25, "kept": 15, "metric": "other0"}
    assert [TEMPLATES[code].render(notice["values"]) for code, notice in notices.items()] == warned.caveats


def test_a_reworded_notice_keeps_its_place_and_its_link(warned):
    reworded = [notice.model_copy(update={"message": notice.message[::-1]}) for notice in warned.notices]
    before, after = (result._repr_html_() for result in (warned, warned.model_copy(update={"notices": reworded})))
    assert before != after
    assert links_of(warned.model_copy(update={"notices": reworded})) == links_of(warned)
    assert {"data-quality", "provenance", "experiments", "candidate-clicks"} <= set(links_of(warned))


def links_of(result):
    return re.findall('href="#(.*?)"', result.to_html().partition("<section")[2].partition('<section id="worth">')[0])


def test_a_result_from_before_notices_gives_the_same_report(warned):
    stored = {key: value for key, value in warned.to_dict().items() if key != "notices"}
    assert cmma.Result.model_validate(stored).to_html() == warned.to_html()


@pytest.mark.parametrize(
    ("kept", "by_candidate", "words"),
    [
        (80, {"a": 80}, []),
        (79, {"a": 10}, ["lost to data faults: 21 of 100 trials (21%)"]),
        (100, {"a": 70, "b": 100, "3": 50}, ["lost for a: 30 of", "lost for metric 3: 50 of"]),
        (100, {f"m{n}": 70 - n for n in range(7)}, ["for 7 candidates, most of all for m6: 36 of"]),
    ],
)
def test_losing_over_a_fifth_of_the_trials_is_told_once_or_by_candidate(kept, by_candidate, words):
    for notice, expected in zip(lost_trials(100, kept, by_candidate), words, strict=True):
        assert expected in notice.message

"""What a weekly run says has changed, in the report, the index and its events."""

import json
from datetime import date, timedelta

import pandas as pd
import pytest
from report.stores import analyze_store, metric_store

from cmma.config import load_config
from cmma.report.markdown import render_markdown
from cmma.report.model import Report
from cmma.report.site import index_page
from cmma.result.history import changes, decision_changes, degradations
from cmma.result.model import Run
from cmma.store.output import Output
from helpers import analyze, as_arms, source, stored_run, unit_rows, write

ARMS = as_arms(unit_rows(40, 150))
NAMES = sorted(set(ARMS.experiment))


def as_weekly(result):
    run = Run(id="", started="2026-01-01", ad_hoc=False, overrides={}, files_read=0, changes=[], history=[])
    return result.model_copy(update={"run": run})


def with_splits_broken(names):
    return ARMS.assign(n=ARMS.n.mask(ARMS.experiment.isin(names) & (ARMS.arm == "b"), 50), planned_split="even")


@pytest.mark.slow
def test_lost_data_is_named_whole_with_running_tests_first(tmp_path):
    ends = pd.DataFrame({"experiment": NAMES, "planned_split": "even", "end": "2025-01-01"})
    write(ends.assign(end=ends.end.mask(ends.experiment == "e39", date.today() + timedelta(9))), tmp_path / "ends.csv")
    (config := tmp_path / "cmma.toml").write_text(
        'kpi = "gmv"\ncandidates = ["mrr"]\nmax_degree = 1\n'
        'sources = [{ kind = "arms", path = "arms.csv" }, { kind = "experiments", path = "ends.csv" }]'
    )
    write(with_splits_broken(["e01"]), tmp_path / "arms.csv")
    stored_run(config)
    broken, gone = NAMES[20:29], ["e39", *NAMES[2:9]]
    write(with_splits_broken(broken).query("experiment not in @gone"), tmp_path / "arms.csv")
    result, output = stored_run(config), Output(load_config(config))
    running, ended, faulty = result.run.urgent
    assert (running, result.run.vanished) == ("1 running test vanished: e39.", gone)
    assert (ended.startswith("7 experiments vanished"), faulty.startswith("9 trials got a new")) == (True, True)
    assert "A data fault is gone from 1 trial, such as e01/b." in result.run.changes
    report = Report(result)
    assert all(name in render_markdown(*report.changes) for name in (*gone, *broken))
    assert "The data got worse: e39, e02" in render_markdown(report.quality)
    table = next(block for block in report.quality.blocks if hasattr(block, "rows"))
    assert [row[:2] for row in table.rows] == [[f"{name}/b", "new: sample_ratio_mismatch"] for name in broken]
    page = index_page(output)
    assert page.index(running) < page.index("The verdict is the same")
    (event,) = (text for path in output.outbox.iterdir() if "degraded" in (text := path.read_text()))
    assert json.dumps(", ".join(gone)) in event
    assert stored_run(config, leave_out=["e10", "e11"]).run.changes == ["The verdict is the same."]


def test_one_fault_mended_and_one_new_is_a_change():
    plan = source("experiments", pd.DataFrame({"experiment": NAMES, "planned_split": "even"}))
    before, now = (analyze(source("arms", with_splits_broken([name])), plan) for name in ("e01", "e02"))
    assert degradations(now, before, []) == ["1 trial got a new data fault: e02/b."]
    assert degradations(now, now, []) == []


def test_the_usual_gaps_of_new_trials_are_not_worse_data():
    gappy = ARMS.query("metric != 'ndcg' or experiment < 'e10'")
    before = analyze(source("arms", gappy.query("experiment < 'e35'")))
    assert degradations(analyze(source("arms", gappy)), before, []) == []
    lost = gappy.query("metric != 'ndcg' or experiment != 'e01'")
    assert degradations(analyze(source("arms", lost)), before, []) == ["1 trial got a new data fault: e01/b."]


def test_a_first_decision_is_no_change_of_one(clean):
    test = clean.forecast({"mrr": 1.0}, {"mrr": 0.01}).model_copy(update={"experiment": "new", "arm": "b"})
    waiting, decided = (
        clean.model_copy(update={"forecasts": [own]}) for own in (test.model_copy(update={"decision": "wait"}), test)
    )
    assert decision_changes(decided, clean)[0].startswith("new/b has its first decision: ship.")
    assert decision_changes(decided, waiting)[0].startswith("new/b went from wait to ship.")


def test_a_winner_that_left_the_config_is_named_as_the_cause():
    before, now = (as_weekly(analyze_store(metric_store(), names)) for names in (["*"], ["latency"]))
    said = changes(now, before, [])
    assert said[1].startswith("The last verdict named clicks, which the candidates no longer include")
    assert said[2] == "The config changed in candidates."
    assert changes(before, before, []) == ["The verdict is the same."]


def test_a_tie_quotes_no_lift_alone_and_says_what_to_do_meanwhile():
    def tie(experiments):
        rows = unit_rows(experiments, 150)
        return as_weekly(analyze(source("units", rows.assign(ndcg=2 * rows.mrr + (rows.unit % 3) / 10))))

    now = tie(30)
    assert now.verdict.status == "tie"
    assert "gain" not in " ".join(changes(now, tie(24), []))
    assert "make none of them a target alone" in render_markdown(Report(now).answer)

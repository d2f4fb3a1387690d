"""The wheel holds the whole package, and the demo runs from it outside the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cmma
from helpers import ROOT


def files_under(folder):
    return {
        Path(parent, name).relative_to(folder)
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
        if "__pycache__" not in parent
    }


def test_the_wheel_has_every_file_of_the_package(site):
    assert {path.name for path in site.iterdir()} == {"cmma", f"cmma-{cmma.__version__}.dist-info"}
    assert files_under(site / "cmma") == files_under(ROOT / "src" / "cmma")


def test_the_demo_runs_from_the_wheel(site, demo):
    where = "import cmma.flows, cmma.sql, cmma.tasks; print(cmma.flows, cmma.sql, cmma.tasks)"
    origins = subprocess.check_output([sys.executable, "-c", where], env=demo.environment, cwd=demo.folder, text=True)
    assert origins.count(str(site)) == 3
    done = demo.done
    assert "Traceback" not in done.stderr
    assert len([line for line in done.stderr.splitlines() if not line.endswith("%")]) < 20  # but for progress
    assert "planted as" in done.stdout

    result = cmma.load_result(demo.folder / "cmma-demo" / "cmma-output" / "latest")
    outcomes = {name: candidate.outcome for name, candidate in result.candidates.items()}
    assert outcomes == {
        "mrr": "winner",
        "latency": "smaller_lift",
        "recall": "acts_through",
        "ndcg": "explained_away",
        "sessions": "no_benefit",
        "saved_items": "not_relevant",
    }
    low, high = result.candidates["mrr"].lift_held_fixed.ci
    assert result.candidates["mrr"].lift.ci[1] < low < 0.06 < high
    recall = result.candidates["recall"]
    assert (recall.through, recall.total_lift.ci[0] < 0.03 < recall.total_lift.ci[1]) == (["mrr"], True)
    assert {row["experiment"] for row in result.discordant} == {"exp-060", "exp-088"}
    planted = {"sample_ratio_mismatch", "no_control", "infinite_value", "empty_cells", "missing_covariate"}
    assert {row["reason"] for row in result.excluded} == {*planted, "still_running", "holdout"}
    assert "planted effect" in done.stdout
    decisions = [(one.decision, one.guardrails[0].status) for one in result.forecasts]
    assert decisions == [("ship", "holds"), ("wait", "holds"), ("stop", "holds"), ("stop", "broken")]
    assert result.impact.trials > 20
    planted = float(re.search(r"planted total is ([\d.]+)%", done.stdout)[1]) / 100
    assert result.impact.company.ci[0] < planted < result.impact.company.ci[1] < 0.15
    assert result.impact.holdouts[0].gap.ci[0] < 0 < result.impact.holdouts[0].gap.ci[1]
    assert (result.blend.ages[0].age, result.forecast_warnings) == (1, [])
    assert "Replayed on" in done.stdout

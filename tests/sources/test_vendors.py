"""Simulated results, laid out as the vendors' documents describe their exports."""

import json

import numpy as np
import pandas as pd
import pytest
from extracting import effects_in, initialised, shared_out, summarized

import cmma
from cmma.cli import main
from helpers import (
    analyze,
    as_arms,
    as_comparisons,
    as_effects,
    assert_same_effects,
    init_and_analyze,
    note,
    reasons,
    source,
    unit_rows,
    write,
)


@pytest.fixture
def units():
    return unit_rows(experiments=4, units=150)


def growthbook_csv(arms):
    return pd.DataFrame(
        {
            "metric": arms.metric,
            "variation": arms.arm.replace("control", "Control"),
            "users": arms.n,
            "totalValue": arms.n * arms["mean"],
            "perUserValue": arms["mean"],
            "perUserValueStdDev": (arms.variance**0.5).replace(0, np.nan),
            "chanceToBeatControl": 0.5,
        }
    )


def growthbook_result(name, arms, phase):
    def metrics(scale):
        return [
            {
                "metricId": f"met_{metric}",
                "metricName": metric,
                "variations": [
                    {
                        "variationId": f"var_{row.arm}",
                        "variationName": row.arm,
                        "users": row.n,
                        "analyses": [{"engine": "bayesian", "mean": scale * row.mean, "stddev": row.variance**0.5}],
                    }
                    for row in rows.itertuples()
                ],
            }
            for metric, rows in arms.groupby("metric")
        ]

    slices = [{"dimension": "All", "metrics": metrics(1 if phase else 3)}, {"dimension": "UK", "metrics": metrics(2)}]
    return {"experimentId": name, "phase": str(phase), "dateStart": "2026-01-01", "results": slices}


def statsig_csv(arms):
    whole = pd.DataFrame(
        {
            "name": arms.experiment,
            "rule": "r1",
            "experiment_group": arms.arm,
            "metric_type": "sum",
            "metric_name": arms.metric,
            "metric_dimension": "!statsig_topline",
            "start_date": "2026-01-01",
            "end_date": "2026-01-15",
            "units": arms.n,
            "mean": arms["mean"],
            "stderr": (arms.variance / arms.n) ** 0.5,
        }
    )
    return pd.concat([whole, whole.assign(metric_dimension="ios", mean=0)])


def test_growthbook_csv(units, tmp_path):
    units.loc[units.experiment == "e01", "ndcg"] = 0
    for name, arms in as_arms(units).groupby("experiment"):
        write(growthbook_csv(arms), tmp_path / f"{name}.csv")
    result = analyze(source("growthbook", tmp_path))
    assert_same_effects(result, as_effects(units))
    assert sum("CUPED" in warning for warning in result.warnings) == 1


def test_growthbook_csv_that_is_split_by_a_dimension_is_refused(units, tmp_path):
    rows = growthbook_csv(as_arms(units[units.experiment == "e01"]))
    rows.insert(0, "country", "UK")
    with pytest.raises(cmma.InputError, match='split by "country"'):
        summarized(source("growthbook", write(rows, tmp_path / "e01.csv")))


def test_growthbook_json_takes_the_last_phase_of_the_whole_population(units, tmp_path):
    results = [
        growthbook_result(name, arms, phase) for name, arms in as_arms(units).groupby("experiment") for phase in (0, 1)
    ]
    (tmp_path / "all.json").write_text(json.dumps({"experimentResults": results[:-1]}))
    (tmp_path / "one.json").write_text(json.dumps({"experiment": {}, "result": results[-1]}))
    result = summarized(source("growthbook", tmp_path), kpi="met_gmv")
    assert_same_effects(result, as_effects(units).replace({"metric": {"gmv": "met_gmv"}}))
    (tmp_path / "other.json").write_text('{"message": "no access"}')
    with pytest.raises(cmma.InputError, match=r"other\.json: this is not GrowthBook"):
        summarized(source("growthbook", tmp_path))


def test_statsig_uses_the_topline_and_tells_metric_types_apart(units, tmp_path):
    rows = statsig_csv(as_arms(units))
    other_type = rows[rows.metric_name == "gmv"].assign(metric_type="event_dau", mean=1)
    path = write(pd.concat([rows, other_type]), tmp_path / "all_pulse_summary.csv")
    result = summarized(source("statsig", path), kpi="gmv (sum)")
    assert_same_effects(result, as_effects(units).replace({"metric": {"gmv": "gmv (sum)"}}))
    assert note(result, "dimension_row").share == 0.5
    with pytest.raises(cmma.InputError, match=r'write "gmv \(event_dau\)" or "gmv \(sum\)"'):
        summarized(source("statsig", path))


def test_statsig_gates(units, tmp_path):
    rows = as_comparisons(units)
    gates = pd.DataFrame(
        {"name": rows.experiment, "rule": rows.arm, "metric_name": rows.metric, "metric_dimension": "!statsig_topline"}
    )
    for prefix, side in (("test", "treatment"), ("ctrl", "control")):
        n = rows[f"n_{side}"]
        gates[[f"{prefix}_units", f"{prefix}_mean", f"{prefix}_stderr"]] = np.column_stack(
            [n, rows[f"mean_{side}"], (rows[f"variance_{side}"] / n) ** 0.5]
        )
    assert_same_effects(summarized(source("statsig", write(gates, tmp_path / "gates.csv"))), as_effects(units))


def posthog(units):
    arms = as_arms(units)
    return arms[["experiment", "metric"]].assign(
        key=arms.arm,
        number_of_samples=arms.n,
        sum=arms.n * arms["mean"],
        sum_squares=(arms.n - 1) * arms.variance + arms.n * arms["mean"] ** 2,
    )


def eppo(units):
    long = units.melt(["experiment", "arm", "unit"], ["gmv", "mrr", "ndcg"], "Metric_name", "Numerator")
    return long.rename(columns={"unit": "Subject", "arm": "Variant"})


def plain(units):
    renamed = units.rename(columns={"experiment": "Test ID", "arm": "Variant", "unit": "user_id"})
    return renamed.replace({"Variant": {"control": "A"}}).assign(exposed_at="2026-01-01")


def test_init_reads_the_vendors_summaries(tmp_path):
    layouts = {"posthog": posthog, "effects": as_effects, "statsig": lambda units: statsig_csv(as_arms(units))}
    *shares, (_, of_growthbook) = everything = shared_out([*layouts, "growthbook"], experiments=3)
    tables = {f"{name}.csv": layouts[name](units) for name, units in shares}
    tables |= {f"{name}.csv": growthbook_csv(arms) for name, arms in as_arms(of_growthbook).groupby("experiment")}
    found = initialised(tmp_path, tables, kpi="GMV")
    assert "# GUESS" in (tmp_path / "cmma.toml").read_text()
    assert_same_effects(found, effects_in(everything))
    assert found.config.covariates == ()


def test_init_writes_a_config_that_runs(tmp_path, monkeypatch):
    units = unit_rows(experiments=12, units=60)
    result = init_and_analyze(tmp_path, monkeypatch, plain(units))
    assert_same_effects(result, as_effects(units))
    assert list(result.covariates) == ["team"]


def test_init_reads_eppos_user_level_rows(units, tmp_path):
    assert_same_effects(initialised(tmp_path, {"export.csv": eppo(units)}), as_effects(units))


def api_result(name, arms, updated="2026-01-01T00:00:00Z", change=lambda row: {}, users=None):
    """One result of GrowthBook's API. `change` gives other figures for a row's analysis."""

    def variation(row):
        figures = {"numerator": row.n * row.mean, "denominator": 0, "mean": row.mean, "stddev": row.variance**0.5}
        return {"variationId": row.arm, "users": users or row.n, "analyses": [figures | change(row)]}

    ordered = arms.sort_values("arm", key=lambda arm: arm != "control")
    metrics = [
        {"metricId": metric, "variations": [variation(row) for row in rows.itertuples()]}
        for metric, rows in ordered.groupby("metric")
    ]
    return {"experimentId": name, "dateUpdated": updated, "results": [{"dimension": "", "metrics": metrics}]}


def save(path, results, **page):
    path.write_text(json.dumps({"experimentResults": results, **page}))
    return path


def api_results(units, **options):
    return [api_result(name, arms, **options) for name, arms in as_arms(units).groupby("experiment")]


def test_growthbook_downloads_that_overlap_count_once_at_their_latest(units, tmp_path):
    save(tmp_path / "b.json", api_results(units[units.unit % 2 == 0][:375]))
    save(tmp_path / "a.json", api_results(units, updated="2026-01-08T00:00:00Z"))
    assert_same_effects(summarized(source("growthbook", tmp_path)), as_effects(units))


def test_growthbook_says_when_pages_are_missing(units, tmp_path):
    results = api_results(units)
    save(tmp_path / "1.json", results[:3], hasMore=True, total=4, count=3)
    assert any("oldest 3 of 4" in text for text in analyze(source("growthbook", tmp_path)).caveats)
    save(tmp_path / "2.json", results[3:], hasMore=False, total=4, count=1)
    assert not summarized(source("growthbook", tmp_path)).notes("missing_pages")


def test_growthbook_writes_zeros_for_a_metric_that_failed(units, tmp_path):
    def fail(row):
        return {"numerator": 0, "mean": 0, "stddev": 0} if row.metric == "gmv" and row.experiment == "e01" else {}

    result = summarized(source("growthbook", save(tmp_path / "a.json", api_results(units, change=fail))))
    assert reasons(result) == {("e01", "b", "gmv"): "missing_value"}


def test_a_growthbook_metric_that_averages_over_fewer_than_all_users(units, tmp_path):
    path = save(tmp_path / "a.json", api_results(units, users=3000))
    with pytest.raises(cmma.InputError, match=r"ratio_metrics = \[\]"):
        summarized(source("growthbook", path))
    assert_same_effects(summarized(source("growthbook", path, ratio_metrics=[])), as_effects(units))


def test_a_growthbook_quantile_is_refused(units, tmp_path):
    def of_events(row):
        return {"numerator": 20 * row.n * row.mean / 1.6, "denominator": 20 * row.n} if row.metric == "mrr" else {}

    results = api_results(units, change=of_events)
    with pytest.raises(cmma.InputError, match="mrr is a quantile"):
        summarized(source("growthbook", save(tmp_path / "a.json", results)))


def test_growthbook_json_in_slices_with_figures_as_text_and_with_another_control(tmp_path):
    (_, sliced), (_, as_text), (_, renamed) = shares = shared_out(["slices", "text", "control"], units=150)
    results = api_results(sliced[sliced.unit % 3 == 0])
    for result, other in zip(results, api_results(sliced[sliced.unit % 3 != 0]), strict=True):
        result["dimension"] = {"type": "user"}
        result["results"].append(other["results"][0] | {"dimension": "UK"})
    (tmp_path / "bulk.json").write_text(json.dumps({"results": results}))
    results = json.dumps([growthbook_result(name, arms, 1) for name, arms in as_arms(as_text).groupby("experiment")])
    (tmp_path / "text.json").write_text(json.dumps(json.loads(results, parse_float=str, parse_int=str)))
    text = json.dumps({"experimentResults": api_results(renamed)})
    (tmp_path / "renamed.json").write_text(text.replace('"control"', '"Old page"'))  # the first variation
    assert_same_effects(summarized(source("growthbook", tmp_path)), effects_in(shares))


def test_older_statsig_summaries(units):
    rows = statsig_csv(as_arms(units)).rename(columns={"metric_dimension": "dimension"})
    assert_same_effects(summarized(source("statsig", rows)), as_effects(units))


def test_a_posthog_ratio_is_never_read_as_its_numerator(units):
    rows = posthog(units)
    rows["denominator_sum"] = np.where(rows.metric == "mrr", 77, np.nan)
    with pytest.raises(cmma.InputError, match='"mrr" is a ratio'):
        summarized(source("arms", rows, columns={"arm": "key", "n": "number_of_samples"}))


def test_eppo_has_a_running_total_for_each_date(units, tmp_path):
    last = eppo(units).assign(Date="2026-01-09")
    early = last[last.Subject % 4 > 0].assign(Date="2026-01-02", Numerator=lambda rows: rows.Numerator / 2)
    assert_same_effects(initialised(tmp_path, {"export.csv": pd.concat([early, last])}), as_effects(units))


def test_eppos_aggregated_results_are_refused_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "e1.csv").write_text(
        "Date,Variant,Metric_name,Assignment_count,Observed_value_numerator,Observed_value_Denominator\n"
        "2026-01-02,control,gmv,500,120,\n2026-01-02,b,gmv,510,131,\n"
    )
    assert main(["init", "e1.csv"]) == 2
    assert "Export its user-level aggregations" in capsys.readouterr().err

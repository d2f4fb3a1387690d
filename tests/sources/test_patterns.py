"""Candidates by pattern, in every kind of source."""

import json
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
from extracting import config_of, extracted, shared_out, summarized
from reading import as_wide
from test_vendors import growthbook_csv, growthbook_result, statsig_csv

import cmma
from cmma.cli import main
from cmma.config import load_config
from cmma.sources.patterns import offered, sample
from cmma.sources.patterns.candidates import with_named_candidates
from helpers import (
    DEFINED,
    as_arms,
    as_comparisons,
    as_effects,
    assert_same_effects,
    raw_tables,
    reasons,
    source,
    stored_run,
    unit_rows,
    write,
)

NAMES = ["gmv", "cart_views", "cart_adds", "cartography", "sessions"]
ALL = ("cart_adds", "cart_views", "cartography", "sessions")


def with_more_metrics(units):
    noise = np.random.default_rng(units.index[0]).normal(5, size=(len(units), 2))
    units = units.rename(columns={"mrr": "cart_views", "ndcg": "cart_adds"})
    return units.assign(cartography=noise[:, 0], sessions=noise[:, 1])


@pytest.fixture
def rows():
    return with_more_metrics(unit_rows(8, 60))


def read(*sources, **settings):
    return summarized(*sources, **{"candidates": ["*"], "max_degree": 3} | settings)


def named(*sources, **settings):
    """The config with names for its patterns, which is known before any figure is read."""
    return with_named_candidates(config_of(*sources, **{"candidates": ["*"]} | settings))


def long_units(rows):
    return rows.melt(["experiment", "arm", "unit"], NAMES, "metric")


def in_duckdb(frame, folder):
    with duckdb.connect(folder / "db.duckdb") as db:
        db.from_df(frame).create("results")
    return {"path": folder / "db.duckdb", "table": "results"}


def in_growthbook_json(rows, folder):
    results = [growthbook_result(name, own, 1) for name, own in as_arms(rows, NAMES).groupby("experiment")]
    (folder / "results.json").write_text(json.dumps({"experimentResults": results}))
    return source("growthbook", folder / "results.json")


SOURCES = {
    "units": lambda rows, folder: source("units", rows),
    "units in a file": lambda rows, folder: source("units", write(rows, folder / "units.csv")),
    "long units": lambda rows, folder: source("units", long_units(rows)),
    "units in a database": lambda rows, folder: {"kind": "units", **in_duckdb(rows, folder)},
    "long units in a database": lambda rows, folder: {"kind": "units", **in_duckdb(long_units(rows), folder)},
    "arms": lambda rows, folder: source("arms", as_arms(rows, NAMES)),
    "arms in a database": lambda rows, folder: {"kind": "arms", **in_duckdb(as_arms(rows, NAMES), folder)},
    "wide arms": lambda rows, folder: source("arms", as_wide(as_arms(rows, NAMES))),
    "comparisons": lambda rows, folder: source("comparisons", as_comparisons(rows, NAMES)),
    "wide comparisons": lambda rows, folder: source("comparisons", as_wide(as_comparisons(rows, NAMES))),
    "effects": lambda rows, folder: source("effects", write(as_effects(rows, NAMES), folder / "effects.csv")),
    "wide effects": lambda rows, folder: source("effects", as_wide(as_effects(rows, NAMES))),
    "bare effects": lambda rows, folder: source(
        "effects", as_wide(as_effects(rows, NAMES).drop(columns="se")).rename(columns=lambda c: c.split("_effect")[0])
    ),
    "statsig": lambda rows, folder: source("statsig", statsig_csv(as_arms(rows, NAMES))),
    "growthbook": lambda rows, folder: source(
        "growthbook", growthbook_csv(arms := as_arms(rows, NAMES)).assign(experiment=arms.experiment)
    ),
    "growthbook's JSON": in_growthbook_json,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_a_star_is_every_metric_but_the_kpi(rows, tmp_path, kind):
    assert named(SOURCES[kind](rows, tmp_path)).candidates == ALL


def test_bare_effects_that_a_star_names_are_read(rows, tmp_path):
    assert_same_effects(read(SOURCES["bare effects"](rows, tmp_path)), as_effects(rows, NAMES).assign(se=np.nan))


def test_what_a_star_names_is_read_from_every_kind_of_source(tmp_path):
    shares, sources, kinds = [], [], [kind for kind in SOURCES if kind != "bare effects"]  # which have no variances
    for index, (kind, units) in enumerate(shared_out(kinds, experiments=1, units=60)):
        (folder := tmp_path / str(index)).mkdir()
        shares.append(own := with_more_metrics(units))
        sources.append(SOURCES[kind](own, folder))
    found, expected = (
        read(*sources, max_degree=1),
        as_effects(pd.concat(shares), NAMES).sort_values(["experiment", "arm"]),
    )
    assert found.config.candidates == found.archive.candidates == ALL
    assert not reasons(found)
    for name in NAMES:
        np.testing.assert_allclose(found.archive.effect(name), expected.effect[expected.metric == name], rtol=1e-8)


def test_names_keep_their_place_and_rows_have_no_say_in_the_order(rows):
    effects = as_effects(rows, NAMES)
    effects.loc[0, "metric"] = effects.metric[0].upper()
    for own in (effects, effects[::-1]):
        found = named(source("effects", own), candidates=["sessions", "Cart_*", "*_views"])
        assert found.candidates == ("sessions", "CART_ADDS", "cart_views")


def test_a_star_leaves_out_what_is_no_metric(rows):
    noise = np.random.default_rng(1).normal(size=(len(rows), 3))
    rows = rows.rename(columns={"gmv": "revenue", "sessions": "Page Views"}).assign(
        share=rows.experiment.str[-1].astype(int),
        idea=rows.experiment.str[-1].astype(int) // 2,
        account_id=range(len(rows)),
        segment=1,
        Before=noise[:, 0],
        old_top=noise[:, 1],
        old_bottom=5 + noise[:, 2],
    )
    metrics = {"gmv": {"adjust_by": "before"}, "cart_adds": {"adjust_by": "old"}}
    found = read(
        source("units", rows, columns={"gmv": "revenue", "maps": "cartography"}, where={"segment": 1}),
        candidates=["page_views", "*"],
        covariates=["share"],
        family="idea",
        metrics=metrics | {"old": {"ratio": ["old_top", "old_bottom"]}, "rate": {"ratio": ["cart_adds", "cart_views"]}},
    )
    assert found.config.candidates == ("page_views", "cart_adds", "cart_views", "maps", "rate")
    assert [note.metric for note in found.notes("not_a_metric")] == ["account_id", "team"]


def test_a_power_is_no_candidate(rows):
    rows["sessions^2"] = rows.sessions**2
    found = read(source("arms", as_arms(rows, [*NAMES, "sessions^2"])))
    assert found.config.candidates == ALL
    assert np.isfinite(found.archive.effect("sessions^2")).all()


def test_a_column_that_starts_empty_is_a_metric(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLED_ROWS", 100)
    monkeypatch.setattr("cmma.sources.patterns.candidates.SAMPLED_ROWS", 100)
    rows.loc[rows.experiment == "e00", "sessions"] = np.nan
    with sqlite3.connect(tmp_path / "db.sqlite") as db:
        rows.to_sql("results", db, index=False)
    db.close()
    monkeypatch.setenv("RESULTS_URL", f"sqlite:///{tmp_path / 'db.sqlite'}")
    for own in (source("units", rows), {"kind": "units", "url_env": "RESULTS_URL", "table": "results"}):
        assert named(own).candidates == ALL


def test_a_wide_column_belongs_to_the_longer_name(rows):
    effects = as_effects(
        rows.assign(cart=rows.sessions, cart_size=rows.gmv * rows.sessions), ["gmv", "cart", "cart_size"]
    )
    found = read(source("effects", as_wide(effects)))
    assert found.config.candidates == ("cart", "cart_size")
    assert_same_effects(found, effects)


def test_the_measures_of_a_search_log(rows):
    log = (
        rows[["experiment", "unit"]].assign(search=range(len(rows))).merge(pd.DataFrame({"position": [1, 2]}), "cross")
    )
    log["relevance"] = np.random.default_rng(0).integers(0, 2, len(log))
    found = read(source("units", rows), source("searches", log), candidates=["*", "ndcg@1"])
    assert (found.config.candidates, reasons(found)) == ((*ALL[:3], "map", "mrr", "ndcg", "sessions", "ndcg@1"), {})


def test_metrics_that_are_defined_on_events():
    sources = [source(*both) for both in zip(("assignments", "events", "experiments"), raw_tables(), strict=True)]
    found = extracted(*sources, candidates=["*"], metrics=DEFINED, kpi="clicks")
    assert found.config.candidates == ("bought", "gmv", "largest", "pages")


def test_a_ratio_that_an_export_gives_in_parts(rows):
    long = long_units(rows).assign(denominator=lambda r: np.where(r.metric == "sessions", 2 + r.unit % 3, 1))
    found = read(source("units", long), max_degree=1)
    assert found.config.candidates == ALL
    sums = long[long.metric == "sessions"].groupby(["experiment", "arm"])[["value", "denominator"]].sum()
    ratios = (sums.value / sums.denominator).unstack()
    effects = ratios.drop(columns="control").sub(ratios.control, axis=0).stack().dropna()
    np.testing.assert_allclose(found.archive.effect("sessions"), effects)


@pytest.mark.parametrize("kind", ["units", "effects", "wide effects"])
def test_a_real_name_is_no_pattern(rows, kind):
    for name in ("cart*", "cart?", "cart[s]"):
        units = rows.rename(columns={"sessions": name})
        effects = as_effects(units, [*NAMES[:-1], name])
        data = {"units": units, "effects": effects, "wide effects": as_wide(effects)}[kind]
        found = extracted(source(kind.split()[-1], data), candidates=[name], lower_is_better=[name]).config
        assert found.candidates == found.lower_is_better == (name,)


def test_other_keys_can_name_what_a_pattern_brings(rows):
    found = read(
        source("units", rows),
        lower_is_better=["cart_*", "sessions"],
        baselines={"sessions": 7, "sessions^2": 50},
        caps={"cartography": 0},
    )
    assert found.archive.lower_is_better == {"cart_adds", "cart_views", "sessions"}
    assert (found.archive.baselines["sessions"], found.archive.baselines["sessions^2"]) == (7, 50)
    assert not found.archive.effect("cartography").any()
    config = config_of(source("units", rows), candidates=ALL, lower_is_better=["cart_*"])
    assert set(config.lower_is_better) == {"cart_adds", "cart_views"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"candidates": ["sesions*"]}, r'candidates: "sesions\*" matches no metric.* Did you mean "sessions"'),
        ({"candidates": ["gm*"]}, r'"gm\*" matches no metric.* The sources have cart_adds, '),
        ({"candidates": ["cart_*", "sesions"]}, 'no column or metric "sesions".* Did you mean "sessions"'),
        ({"lower_is_better": ["sesions"]}, 'lower_is_better: unknown name "sesions". Did you mean "sessions"'),
        ({"lower_is_better": ["kart_*"]}, r'lower_is_better: unknown name "kart_\*"'),
        ({"lower_is_better": ["sesions"], "overrides": {"candidates": ["sessions"]}}, 'unknown name "sesions"'),
        ({"baselines": {"sesions": 1}}, 'baselines: unknown name "sesions"'),
        ({"caps": {"cart_*": 1}}, r'caps: unknown name "cart_\*"'),
        ({"metrics": {"sesions": {"adjust_by": "cart_adds"}}}, 'metrics: unknown name "sesions"'),
    ],
)
def test_a_misspelling_is_an_error(rows, settings, message):
    with pytest.raises(cmma.InputError, match=message):
        read(source("effects", as_effects(rows, NAMES)), **settings)


def test_patterns_in_overrides(rows):
    effects = source("effects", as_effects(rows, NAMES))
    assert named(effects, candidates=["sessions"], overrides={"candidates": ["cart_*"]}).candidates == ALL[:2]
    found = named(effects, lower_is_better=["sessions"], overrides={"kpi": "sessions"})
    assert found.candidates == (*ALL[:3], "gmv")


def test_the_limits_hold_for_what_patterns_bring(rows, tmp_path, monkeypatch):
    def effects(candidates):
        names = pd.DataFrame({"metric": ["gmv", *(f"m{index}" for index in range(candidates))], "effect": 1, "se": 1})
        return pd.DataFrame({"experiment": ["e1", "e2"]}).merge(names, how="cross")

    assert len(named(source("effects", effects(200))).candidates) == 200
    with pytest.raises(cmma.InputError, match=r"201 candidates; the limit is 200\.$"):
        read(source("effects", effects(201)))
    many = pd.concat([long_units(rows), *(long_units(rows)[:1].assign(metric=f"m{index}") for index in range(47))])
    with pytest.raises(cmma.InputError, match="51 candidates; the limit is 50 with unit rows or events"):
        read(source("units", many))
    monkeypatch.chdir(tmp_path)
    assert main(["init", str(write(effects(201), tmp_path / "effects.csv")), "--kpi", "gmv"]) == 0
    assert len(load_config("cmma.toml").candidates) == 200


@pytest.mark.parametrize("kind", ["units", "effects"])
def test_a_weekly_run_notices_a_new_metric(tmp_path, monkeypatch, kind):
    def export(name, units, metrics):
        own = units[["experiment", "arm", "unit", *metrics]] if kind == "units" else as_effects(units, metrics)
        write(own, tmp_path / "data" / name)

    config, units = tmp_path / "cmma.toml", unit_rows(experiments=8, units=40)
    config.write_text(f'kpi = "gmv"\ncandidates = ["*"]\n[[sources]]\nkind = "{kind}"\npath = "data"\n')
    export("old.csv", units[units.experiment < "e04"], ["gmv", "mrr"])
    assert list(stored_run(config).candidates) == ["mrr"]

    export("new.csv", units[units.experiment >= "e04"], ["gmv", "mrr", "ndcg"])
    second = stored_run(config)
    assert (set(second.candidates), second.run.files_read, second.quality.kept) == ({"mrr", "ndcg"}, 1, 10)
    assert {(row["metric"], row["reason"]) for row in second.excluded} == {("ndcg", "missing_metric")}
    assert len(second.excluded) == 5

    monkeypatch.delattr(offered.MetricFinder, "in_table")  # no file is opened again
    third = stored_run(config)
    assert (third.run.files_read, third.effects) == (0, second.effects)


def test_the_printed_query_has_the_names(rows, tmp_path, capsys):
    config, path = tmp_path / "cmma.toml", in_duckdb(rows, tmp_path)["path"]

    def printed(candidates):
        config.write_text(
            f'kpi = "gmv"\ncandidates = {candidates}\n[[sources]]\nkind = "units"\npath = "db.duckdb"\n'
            'table = "results"'
        )
        return main(["sql", str(config), "--dialect", "duckdb"]), capsys.readouterr()

    assert printed(["cart_*"]) == (0, printed(list(ALL[:2]))[1])
    path.unlink()
    code, output = printed(["cart_*"])
    assert code == 2
    assert "name the candidates in full" in " ".join(output.err.split())

"""What is timed. `python cases.py CASE FOLDER` runs one case, and prints its seconds and figures as JSON.

Each case loads its libraries before its clock starts.
"""

import gc
import json
import os
import shutil
import sys
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from cmma.common.terms import all_terms, needed_pairs

OUTPUT: dict[str, Any] = {}


@contextmanager
def clock(name: str = "seconds") -> Iterator[None]:
    start = time.perf_counter()
    yield
    OUTPUT[name] = time.perf_counter() - start


def report_moments(rows: Any) -> None:
    """`rows` has, for each arm, its experiment and name, and then n, the means and the covariances."""
    OUTPUT["moments"] = [[float(value) for value in row[2:]] for row in sorted(map(tuple, rows))]


def _terms(folder: Path) -> tuple[dict[str, tuple[str, int]], list[tuple[str, str]]]:
    candidates = tomllib.loads((folder / "cmma.toml").read_text())["candidates"]
    return all_terms("gmv", candidates, 3), needed_pairs("gmv", candidates, 3)


def scan(folder: Path) -> None:
    """The least that reading the rows can cost."""
    import duckdb

    metrics = [term for term, (_, power) in _terms(folder)[0].items() if power == 1]
    sums = ", ".join(f"sum({metric})" for metric in metrics)
    files = sorted(map(str, (folder / "units").iterdir()))
    types = dict.fromkeys(["experiment", "arm", "unit"], "text") | dict.fromkeys(metrics, "double")
    as_text = partial(duckdb.read_csv, auto_detect=False, header=True, columns=types)
    read = duckdb.read_parquet if files[0].endswith(".parquet") else as_text
    duckdb.execute("set enable_progress_bar = false")
    with clock():
        read(files).aggregate(f"{sums}, sum(hash(unit))").fetchall()


def _polars_moments(pl: Any, units: Any, folder: Path, *, by_cov: bool = False) -> list[Any]:
    """Means of products are the fastest way. `cov` is the way that stays accurate far from zero, as cmma does."""
    terms, pairs = _terms(folder)
    powers = [pl.col(metric).pow(power).alias(term) for term, (metric, power) in terms.items() if power > 1]
    arms, means = units.with_columns(powers).group_by("experiment", "arm"), pl.col(list(terms)).mean()
    if by_cov:
        covariances = [(pl.col(a).var() if a == b else pl.cov(a, b)).alias(f"{a} {b}") for a, b in pairs]
        return arms.agg(pl.len(), means, *covariances).collect(engine="streaming").rows()
    products = [(pl.col(a) * pl.col(b)).mean().alias(f"{a} {b}") for a, b in pairs]
    bessel = pl.col("len") / (pl.col("len") - 1)
    covariances = [(pl.col(f"{a} {b}") - pl.col(a) * pl.col(b)) * bessel for a, b in pairs]
    return arms.agg(pl.len(), means, *products).with_columns(covariances).collect(engine="streaming").rows()


def polars(folder: Path, *, by_cov: bool = False) -> None:
    """With no checks, so it never reads the ids."""
    import polars as pl

    files = sorted((folder / "units").iterdir())
    with clock():
        units = (pl.scan_parquet if files[0].suffix == ".parquet" else pl.scan_csv)(files)
        rows = _polars_moments(pl, units, folder, by_cov=by_cov)
    report_moments(rows)


def polars_cov(folder: Path) -> None:
    polars(folder, by_cov=True)


def polars_events(folder: Path) -> None:
    """Ids become numbers once, and then each ten experiments are joined to their own days of the log.

    That is about twice as fast as one join on the ids, and takes far less memory.
    """
    import polars as pl

    rows, time, event = [], pl.col("time"), pl.col("event")
    with clock():
        assigned = pl.scan_parquet(folder / "units/*.parquet")
        ids = assigned.select("unit").unique().collect(engine="streaming").with_row_index("user").lazy()
        ends = pl.scan_csv(folder / "ends.csv", try_parse_dates=True)
        ends = ends.with_columns(pl.col("end").cast(pl.Datetime("us")) + pl.duration(days=1))
        assigned = assigned.join(ids, on="unit").drop("unit").collect(engine="streaming")
        flags = {"gmv": pl.when(event == "order").then("amount"), "clicks": event == "click", "views": event == "view"}
        log = pl.scan_parquet(folder / "events/*.parquet").join(ids, on="unit").select("user", "time", **flags)
        log = log.collect(engine="streaming")
        for group in assigned.with_columns(group=pl.col("experiment").str.slice(0, 3)).partition_by("group"):
            units = group.lazy().join(ends, on="experiment").filter(time < pl.col("end")).group_by("experiment", "user")
            units = units.agg(
                pl.col("arm").first(), pl.col("end").first(), exposed=time.min(), arms=pl.col("arm").n_unique()
            )
            units = units.filter(pl.col("arms") == 1).collect().with_row_index("row")
            days = log.lazy().filter(time.is_between(units["exposed"].min(), units["end"].max()))
            joined = days.join(units.lazy().select("row", "user", "exposed", "end"), on="user")
            totals = joined.filter(time >= pl.col("exposed"), time < pl.col("end")).group_by("row")
            in_window = pl.when(time < pl.col("exposed") + pl.duration(days=7)).then("gmv")
            totals = totals.agg(in_window.sum(), pl.col("clicks", "views").sum())
            values = pl.col(list(flags)).fill_null(0).cast(pl.Float64)
            rows += _polars_moments(pl, units.lazy().join(totals, on="row", how="left").with_columns(values), folder)
    report_moments(rows)


def _report_long(moments: Any, folder: Path) -> None:
    (terms, pairs), keys = _terms(folder), ["experiment", "arm"]
    wide = moments.pivot(index=keys, columns=["metric", "other_metric"], values=["n", "mean", "covariance"])
    columns = [("n", "gmv", "gmv"), *(("mean", t, t) for t in terms), *(("covariance", *both) for both in pairs)]
    report_moments(wide[columns].reset_index().to_numpy())


def analyze(folder: Path, tiny: Path) -> None:
    """A whole `cmma.analyze`. `fixed` is the same on files with next to no rows, once the libraries are loaded."""
    import cmma
    from cmma.pipeline.stages import Analysis

    def timed(*arguments: Any) -> Any:
        with clock(f"{name} extraction"):
            return extract(*arguments)

    extract, Analysis.extract = Analysis.extract, timed
    for name, archive in (("loading", tiny), ("fixed", tiny), ("seconds", folder)):
        gc.collect()  # or the earlier analyses' garbage is collected in the third, whatever its size
        with clock(name):
            result = cmma.analyze(archive / "cmma.toml")
    OUTPUT["effects"] = [row["effect"] for row in result.effects if row["metric"] == "gmv"]


def moments(folder: Path) -> None:
    """The product's own batches and queries, without the survey of files and the search for repeated units."""
    import pandas as pd

    from cmma.config import load_config
    from cmma.pipeline.stages import open_analysis
    from cmma.sources.context import Hooks, map_locally
    from cmma.sources.units.batches import Batch
    from cmma.sources.units.measure import measure, take_moments
    from cmma.store.queries import job_cursor

    def alone(batch: Batch) -> Any:
        with job_cursor(batch.resources) as db:
            return take_moments(db, batch, None)

    def time_batches(function: Any, jobs: Any) -> Any:
        if function is measure:
            with clock():
                frames = list(map_locally(alone, jobs))
            _report_long(pd.concat(frames), folder)
            finish()
        return map_locally(function, jobs)

    with open_analysis(load_config(folder / "cmma.toml")) as analysis:
        analysis.extract(Hooks(time_batches))


def extraction(folder: Path) -> None:
    from cmma.config import load_config
    from cmma.pipeline.stages import open_analysis
    from cmma.sources.context import Hooks

    with clock(), open_analysis(load_config(folder / "cmma.toml")) as analysis:
        analysis.extract(Hooks())
        found = analysis.db.sql("from arm_moments").df()
    _report_long(found, folder)


def on_dask(folder: Path) -> None:
    """Extraction on two workers of one thread each, as the flow does it."""
    from distributed import LocalCluster

    from cmma.config import load_config
    from cmma.pipeline.stages import open_analysis
    from cmma.sources.context import Hooks
    from cmma.tasks.support.cluster import mapper

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        config = load_config(
            folder / "cmma.toml", {"engine": {"threads": 1, "dask_scheduler": cluster.scheduler_address}}
        )
        for _ in range(2):  # the first time, the workers load their libraries
            with mapper(config.engine) as map_jobs, clock(), open_analysis(config) as analysis:
                analysis.extract(Hooks(map_jobs))


def update(folder: Path) -> None:
    """A first run, and then one with two more experiments. Both clocks include opening the warehouse."""
    import duckdb
    from archives import FILES, Shape

    from cmma.config import load_config
    from cmma.pipeline.run import open_run
    from cmma.sources.context import Hooks

    added = range(FILES, FILES + 2)
    shutil.rmtree(folder / "cmma-output", ignore_errors=True)
    for number in added:
        (folder / "units" / f"e{number:04}.parquet").unlink(missing_ok=True)
    for name in ("first", "seconds"):
        start = time.perf_counter()
        with open_run(load_config(folder / "cmma.toml"), {}, print) as run:
            found = run.analysis.extract(Hooks())
            OUTPUT[name] = time.perf_counter() - start
            run.store(run.report_on(run.analysis.conclude(found), found))
        for number in added:
            Shape().write_experiment(duckdb.connect(), folder, number)


def growth(folder: Path) -> None:
    """A run and the index of reports, after 110 runs and after 1,000. The history shown in a report ends at 104."""
    import duckdb

    from cmma.config import load_config
    from cmma.pipeline.run import open_run
    from cmma.report.site import index_page
    from cmma.sources.context import Hooks
    from cmma.store.output import Output

    def one_run() -> str:
        with open_run(config, {}, print) as run:
            found = run.analysis.extract(Hooks())
            return run.store(run.report_on(run.analysis.conclude(found), found)).name

    config = load_config(folder / "cmma.toml", {"output": "growth"})
    shutil.rmtree((output := Output(config)).folder, ignore_errors=True)
    first = one_run()
    for name, numbers in (("first", range(110)), ("seconds", range(110, 1000))):
        with duckdb.connect(output.warehouse) as db:  # copies of the first run stand for the weeks in between
            ids = f"(select printf('20000101-%06d-0000', range) as id from range({numbers.start}, {numbers.stop}))"
            own = f"replace(summary, '{first}', id) as summary"
            for table, more in (("runs", f", {own}"), ("run_moments", "")):
                db.execute(
                    f"insert into {table} select {table}.* replace (id as run_id{more}) from {table}, {ids} "
                    f"where run_id = '{first}'"
                )
        for number in numbers:
            for parent in (output.runs, output.recovery):
                shutil.copytree(
                    parent / first,
                    parent / f"20000101-{number:06}-0000",
                    copy_function=os.link,
                    ignore=shutil.ignore_patterns("current"),
                )
        with clock(name):
            one_run()
        with clock(f"index {name}"):
            index_page(output)


def verdict(folder: Path) -> None:
    """From arm moments to the whole result, evidence included; and then the report."""
    from cmma.config import load_config
    from cmma.pipeline.assemble import Findings, assemble
    from cmma.pipeline.stages import open_analysis
    from cmma.report.files import run_files
    from cmma.report.model import Report
    from cmma.sources.context import Hooks

    with open_analysis(config := load_config(folder / "cmma.toml")) as analysis:
        import great_expectations  # noqa: F401 (loaded before the clock starts)

        with clock("before"):
            found = analysis.extract(Hooks())
            validation = analysis.validate(found)
        with clock():
            summary = analysis.summarize(validation)
            screening = analysis.screen(summary)
            fits = [analysis.fit(screening, name, gate) for name, gate in analysis.check_relevance(screening).items()]
            decision = analysis.decide(screening, fits)
            result = assemble(
                config,
                Findings(
                    found, validation, summary, screening, fits, decision, analysis.forecast(validation, screening)
                ),
            )
        with clock("report"):
            files = run_files(Report(result))
    (folder / "report.html").write_text(files["report.html"], encoding="utf-8")
    OUTPUT["report_bytes"] = len(files["report.html"].encode())


def analysis(folder: Path) -> None:
    """A whole `cmma.analyze`. `reading` is its part up to the archive of trials, and `reading mb` the peak by then."""
    import great_expectations  # noqa: F401 (loaded before the clock starts)

    import cmma
    from cmma.pipeline.stages import Analysis

    def timed(*arguments: Any) -> Any:
        summary = summarize(*arguments)
        OUTPUT["reading"], OUTPUT["reading mb"] = time.perf_counter() - start, _peak_mb() or 0
        return summary

    summarize, Analysis.summarize, start = Analysis.summarize, timed, time.perf_counter()
    with clock():
        cmma.analyze(folder / "cmma.toml")


def fit(folder: Path) -> None:
    """One cubic `cmma.fit` of 200 trials of three types: the mean of 100."""
    import numpy as np

    import cmma
    from cmma.simulation.arms import to_archive
    from cmma.simulation.worlds import paper_arms

    trials = to_archive(*paper_arms(np.random.default_rng(0), 1000, trials=200, degree=3)).trials(["m", "m^2", "m^3"])
    fit = cmma.fit
    with clock():
        for _ in range(100):
            fit(trials.effects, trials.noise, trials.design, trials.experiment)
    OUTPUT["seconds"] /= 100


def _peak_mb() -> float | None:
    """The kernel's figure for this program alone; the usual one starts from its parent's."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6 if status.exists() else None


def finish() -> None:
    if peak := _peak_mb():
        OUTPUT["mb"] = peak
    print(json.dumps(OUTPUT))
    raise SystemExit(0)


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(Path, sys.argv[2:]))
    finish()

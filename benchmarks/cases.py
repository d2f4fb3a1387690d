"""What is timed. `python cases.py CASE FOLDER` runs one case, and prints its seconds and figures as JSON.

Each case loads its libraries before its clock starts.
"""

import json
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cmma.common.terms import all_terms, needed_pairs

CANDIDATES = ["ndcg", "mrr", "map"]
TERMS, PAIRS = all_terms("gmv", CANDIDATES, 3), needed_pairs("gmv", CANDIDATES, 3)
OUTPUT: dict[str, Any] = {}


@contextmanager
def clock(name: str = "seconds") -> Iterator[None]:
    start = time.perf_counter()
    yield
    OUTPUT[name] = time.perf_counter() - start


def report_moments(rows: Any) -> None:
    """`rows` has, for each arm, its experiment and name, and then n, the means and the covariances."""
    OUTPUT["moments"] = [[float(value) for value in row[2:]] for row in sorted(map(tuple, rows))]


def floor(folder: Path) -> None:
    import duckdb

    with clock():
        duckdb.read_parquet(str(folder / "units/*.parquet")).aggregate(
            "sum(gmv), sum(ndcg), sum(mrr), sum(map)"
        ).fetchall()


def _polars(folder: Path, aggregate: Callable[[Any, Any], Any]) -> None:
    import polars as pl

    with clock():
        powers = [pl.col(metric).pow(power).alias(term) for term, (metric, power) in TERMS.items() if power > 1]
        arms = pl.scan_parquet(folder / "units/*.parquet").with_columns(powers).group_by("experiment", "arm")
        result = aggregate(pl, arms).collect(engine="streaming")
    report_moments(result.rows())


def polars(folder: Path) -> None:
    def aggregate(pl: Any, arms: Any) -> Any:
        covariances = [(pl.col(a).var() if a == b else pl.cov(a, b)).alias(f"{a} {b}") for a, b in PAIRS]
        return arms.agg(pl.len(), pl.col(list(TERMS)).mean(), *covariances)

    _polars(folder, aggregate)


def polars_sums(folder: Path) -> None:
    """Covariances from means of products, with no guard against an offset."""

    def aggregate(pl: Any, arms: Any) -> Any:
        products = [(pl.col(a) * pl.col(b)).mean().alias(f"{a} {b}") for a, b in PAIRS]
        bessel = pl.col("len") / (pl.col("len") - 1)
        covariances = [(pl.col(f"{a} {b}") - pl.col(a) * pl.col(b)) * bessel for a, b in PAIRS]
        return arms.agg(pl.len(), pl.col(list(TERMS)).mean(), *products).with_columns(covariances)

    _polars(folder, aggregate)


def pandas(folder: Path) -> None:
    import pandas as pd

    rows = []
    with clock():
        for path in (folder / "units").iterdir():
            units = pd.read_parquet(path, columns=["experiment", "arm", "gmv", *CANDIDATES])
            units = units.assign(
                **{term: units[metric] ** power for term, (metric, power) in TERMS.items() if power > 1}
            )
            for key, arm in units.groupby(["experiment", "arm"])[list(TERMS)]:
                covariance = arm.cov()
                rows.append([*key, len(arm), *arm.mean(), *(covariance.at[both] for both in PAIRS)])
    report_moments(rows)


def _report_long(moments: Any) -> None:
    keys = ["experiment", "arm"]
    wide = moments.pivot(index=keys, columns=["metric", "other_metric"], values=["n", "mean", "covariance"])
    columns = [("n", "gmv", "gmv"), *(("mean", t, t) for t in TERMS), *(("covariance", *both) for both in PAIRS)]
    report_moments(wide[columns].reset_index().to_numpy())


def moments(folder: Path) -> None:
    """The product's own batches and queries, without the survey of files and the search for repeated units."""
    import pandas as pd

    from cmma.config import load_config
    from cmma.pipeline.stages import open_analysis
    from cmma.sources.context import Hooks, map_locally
    from cmma.sources.units.batches import Batch, measure, take_moments
    from cmma.store.queries import job_cursor

    def alone(batch: Batch) -> Any:
        with job_cursor(batch.resources) as db:
            return take_moments(db, batch, None)

    def time_batches(function: Any, jobs: Any) -> Any:
        if function is measure:
            with clock():
                frames = list(map_locally(alone, jobs))
            _report_long(pd.concat(frames))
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
    _report_long(found)


def update(folder: Path) -> None:
    """A first run, and then one with 2% more experiments. Both clocks include opening the warehouse."""
    import duckdb
    from archives import EXPERIMENTS, write_experiment

    from cmma.config import load_config
    from cmma.pipeline.run import open_run
    from cmma.sources.context import Hooks

    added = range(EXPERIMENTS, EXPERIMENTS * 102 // 100)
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
            write_experiment(duckdb.connect(), folder, number, 0.1)


def verdict(folder: Path) -> None:
    """From arm moments to the whole result, evidence included; and then the report."""
    from cmma.config import load_config
    from cmma.pipeline.assemble import Findings, assemble
    from cmma.pipeline.stages import open_analysis
    from cmma.report.files import run_files
    from cmma.report.model import Report
    from cmma.sources.context import Hooks

    with open_analysis(config := load_config(folder / "cmma.toml")) as analysis:
        found = analysis.extract(Hooks())
        validation = analysis.validate(found)
        with clock():
            summary = analysis.summarize(validation)
            screening = analysis.screen(summary)
            fits = [analysis.fit(screening, name, gate) for name, gate in analysis.check_relevance(screening).items()]
            decision = analysis.decide(screening, fits)
            result = assemble(config, Findings(found, validation, summary, screening, fits, decision))
        with clock("report"):
            files = run_files(Report(result))
    (folder / "report.html").write_text(files["report.html"], encoding="utf-8")
    OUTPUT["report_bytes"] = len(files["report.html"].encode())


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


def finish() -> None:
    # The kernel's figure for this program alone; the usual one starts from its parent's.
    status = Path("/proc/self/status")
    if status.exists():
        OUTPUT["mb"] = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    print(json.dumps(OUTPUT))
    raise SystemExit(0)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
    finish()

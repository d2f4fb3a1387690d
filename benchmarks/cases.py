"""What is timed. `python cases.py CASE FOLDER` runs one case, and prints its seconds and figures as JSON.

Each case loads its libraries before its clock starts.
"""

import gc
import json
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


def report_effects(rows: list[Any]) -> None:
    """Output each experiment's effect on the KPI, from rows that begin with experiment, arm, n and the KPI's mean."""
    means = {(experiment, arm): mean for experiment, arm, _, mean, *_ in rows}
    OUTPUT["effects"] = {experiment: means[experiment, "b"] - means[experiment, "control"] for experiment, _ in means}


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


def _polars_moments(pl: Any, units: Any, folder: Path) -> list[Any]:
    """A row of moments for each arm, from means of products, which is Polars' fastest way."""
    terms, pairs = _terms(folder)
    powers = [pl.col(metric).pow(power).alias(term) for term, (metric, power) in terms.items() if power > 1]
    arms, means = units.with_columns(powers).group_by("experiment", "arm"), pl.col(list(terms)).mean()
    products = [(pl.col(a) * pl.col(b)).mean().alias(f"{a} {b}") for a, b in pairs]
    bessel = pl.col("len") / (pl.col("len") - 1)
    covariances = [(pl.col(f"{a} {b}") - pl.col(a) * pl.col(b)) * bessel for a, b in pairs]
    return arms.agg(pl.len(), means, *products).with_columns(covariances).collect(engine="streaming").rows()


def polars(folder: Path) -> None:
    """The moments of unit rows with no checks, so it never reads the ids."""
    import polars as pl

    files = sorted((folder / "units").iterdir())
    with clock():
        units = (pl.scan_parquet if files[0].suffix == ".parquet" else pl.scan_csv)(files)
        rows = _polars_moments(pl, units, folder)
    report_effects(rows)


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
    report_effects(rows)


def analysis(folder: Path, warm_up: Path) -> Any:
    """A whole `cmma.analyze`, once a tiny one has loaded the libraries."""
    import cmma

    cmma.analyze(warm_up / "cmma.toml")
    gc.collect()
    with clock():
        result = cmma.analyze(folder / "cmma.toml")
    OUTPUT["effects"] = {row["experiment"]: row["effect"] for row in result.effects if row["metric"] == "gmv"}
    return result


def report(folder: Path, warm_up: Path) -> None:
    """A whole analysis, and then the files of its report."""
    from cmma.report.files import run_files
    from cmma.report.model import Report

    result = analysis(folder, warm_up)
    with clock("report"):
        files = run_files(Report(result))
    OUTPUT["report mb"] = len(files["report.html"].encode()) / 1e6


def _peak_mb() -> float | None:
    """The peak memory of this program alone; the usual figure starts from its parent's."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6 if status.exists() else None


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(Path, sys.argv[2:]))
    print(json.dumps(OUTPUT | ({"mb": peak} if (peak := _peak_mb()) else {})))

"""`make bench`: time cmma beside Polars and pandas, and against its targets. Each run is a fresh process."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import archives
import numpy as np
from archives import Shape

from cmma.common import limits
from cmma.simulation.demo import write_demo
from cmma.tasks.support.environment import prepare_prefect

HERE = Path(__file__).parent
Row = tuple[str, str, str, bool | None]
Runs = Sequence[dict[str, Any]]
LIBRARIES = "duckdb, great_expectations, pandas, scipy.special, statsmodels.regression.linear_model"
EMPTY_FLOW = "from prefect import flow; flow(lambda: None, name='empty')()"


def in_turn(*commands: list[Any]) -> list[Runs]:
    """Each command's runs. They take turns, so that a slow spell of the machine hits them alike."""
    rounds = [[run_once(command) for command in commands] for _ in range(OPTIONS.repeats)]
    return list(zip(*rounds, strict=True))


def median_of(runs: Runs) -> dict[str, Any]:
    return {
        key: value if isinstance(value, list) else statistics.median(run[key] for run in runs)
        for key, value in runs[0].items()
    }


def medians(*commands: list[Any]) -> list[dict[str, Any]]:
    return [median_of(runs) for runs in in_turn(*commands)]


def run_once(command: list[Any]) -> dict[str, Any]:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *command], stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        figures = {
            "seconds": time.perf_counter() - start,
            "mb": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        }
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{command} failed:\n{errors.read()}")
        return figures | (json.load(output) if command[0] == HERE / "cases.py" else {})


def case(name: str, *folders: Path) -> list[Any]:
    return [HERE / "cases.py", name, *folders]


def shown(found: dict[str, Any]) -> str:
    return f"{found['seconds']:.2f} s, {found['mb']:,.0f} MB"


def require_agreement(found: dict[str, Any], expected: dict[str, Any]) -> None:
    np.testing.assert_allclose(found["moments"], expected["moments"], rtol=1e-7, atol=1e-12)


SHAPES = {
    "Parquet, 20 million rows": Shape(),
    "Parquet, 20 million, integer ids": Shape(text_ids=False),
    "CSV, 8 million": Shape(8_000_000, "csv"),
    "Parquet, 5 million, 20 candidates, integer ids": Shape(5_000_000, candidates=20, text_ids=False),
    "Parquet, 5 million, 20 candidates": Shape(5_000_000, candidates=20),
    "gzipped CSV, 4 million": Shape(4_000_000, "csv.gz"),
    "one shuffled Parquet file, 20 million": Shape(shuffled=True),
    "Parquet, 20 million, 0.1% of units in twice": Shape(repeats=0.001),
}


def rows() -> Iterator[Row]:
    for label, shape in SHAPES.items():
        folder = shape.folder()
        runs = in_turn(case("polars", folder), case("scan", folder), case("analyze", folder, shape.tiny()))
        polars, scan, whole = map(median_of, runs)
        if not shape.repeats:  # Polars keeps them
            arms = np.array(polars["moments"])[:, 1]
            np.testing.assert_allclose(whole["effects"], arms[::2] - arms[1::2], rtol=1e-7, atol=1e-12)
        cost, reading = (in_scans(*runs[1:], part) for part in ("", " extraction"))
        figures = (
            f"scan {scan['seconds']:.2f} s, Polars {polars['seconds']:.2f} s, cmma {shown(whole)}; "
            f"its rows {np.median(cost):.2f} × the scan, within the target in {sum(cost <= 2.5)} of {len(cost)} runs; "
            f"their extraction {np.median(reading):.2f} ×"
        )
        yield label, figures, "≤ 2.5 × the scan", bool(np.median(cost) <= 2.5)


def in_scans(scans: Runs, analyses: Runs, part: str) -> np.ndarray:
    """For each run, what the rows add to that part of an analysis, as a multiple of the scan just before it."""
    added = [run[f"seconds{part}"] - run[f"fixed{part}"] for run in analyses]
    return np.divide(added, [scan["seconds"] for scan in scans])


def forms() -> Iterator[Row]:
    found = medians(*(case("extraction", archives.in_form(name)) for name in archives.FORMS))
    for name, own in zip(archives.FORMS, found, strict=True):
        require_agreement(own, found[0])
        yield f"extraction of 4 million units: {name}", shown(own), "", None


def moments() -> Iterator[Row]:
    for label, shape, limit in (("sparse", Shape(), 0.35), ("dense", Shape(active=1), 0.5)):
        peer, ours = medians(case("polars_cov", shape.folder()), case("moments", shape.folder()))
        require_agreement(ours, peer)
        ratio = ours["seconds"] / peer["seconds"]
        yield f"moments alone, {label}", f"{shown(ours)}, {ratio:.2f} × Polars' `cov`", f"≤ {limit} ×", ratio <= limit


def scale() -> Iterator[Row]:
    usual = Shape().folder()
    base, large, dask = medians(
        case("extraction", usual), case("extraction", archives.tenfold()), case("on_dask", usual)
    )
    require_agreement({"moments": large["moments"][:2]}, {"moments": base["moments"][:2]})
    ratio = large["seconds"] / base["seconds"]
    yield "extraction of 20 million rows", shown(base), "", None
    yield "the same on two Dask workers", f"{dask['seconds']:.2f} s", "", None
    yield (
        "200 million rows",
        f"{shown(large)}, {ratio:.1f} × the time",
        "≤ 11 ×, under 2 GB",
        ratio <= 11 and large["mb"] < 2000,
    )


def events() -> Iterator[Row]:
    small, large = archives.raw_tables(10_000_000), archives.raw_tables(100_000_000)
    tenth, ours, peer = medians(case("extraction", small), case("extraction", large), case("polars_events", large))
    require_agreement(ours, peer)
    ratio = ours["seconds"] / tenth["seconds"]
    yield "100 million events and 20 million assignments, in Polars", shown(peer), "", None
    is_met = ours["seconds"] <= peer["seconds"] and ours["mb"] < 4000
    yield "the same in cmma", shown(ours), "no slower, under 4 GB", is_met
    yield "a tenth of those rows", f"{shown(tenth)}; all take {ratio:.1f} × as long", "≤ 12 ×", ratio <= 12


def weekly() -> Iterator[Row]:
    (found,) = medians(case("update", archives.weekly()))
    share = found["seconds"] / found["first"]
    yield (
        "extraction with 2 new experiments in 80",
        f"{found['seconds']:.2f} s, {share:.1%} of the first",
        "≤ 10%",
        share <= 0.1,
    )


def searches() -> Iterator[Row]:
    (found,) = medians(case("extraction", archives.search_log()))
    yield (
        "20 million log rows to moments",
        shown(found),
        "under 30 s and 2 GB",
        found["seconds"] < 30 and found["mb"] < 2000,
    )


def demo() -> Path:
    if not (folder := archives.DATA / "demo").exists():
        write_demo(folder)
    return folder


def growth() -> Iterator[Row]:
    (found,) = medians(case("growth", demo()))
    for what, key in (("a run of the demo", ""), ("the index of reports", "index ")):
        figures = f"{found[f'{key}seconds']:.3f} s, and {found[f'{key}first']:.3f} s after 110"
        yield f"{what} after 1,000 runs", figures, "", None


def to_the_evidence(folder: Path) -> float:
    (found,) = medians(case("verdict", folder))
    return float(found["before"] + found["seconds"])


def summaries() -> Iterator[Row]:
    for label, folder in (
        ("1.8 million rows of arm summaries in one CSV", archives.summaries(2000, 16, 3, 1)),
        ("500 files with the summaries of one experiment each", archives.summaries(500, 3, 1, 500)),
    ):
        yield f"{label}, to the evidence", f"{to_the_evidence(folder):.1f} s", "", None


def store() -> Iterator[Row]:
    """From a metric store's summaries to the result."""
    for candidates, tests, kind, seconds, gb in (
        (40, 300, "effects", None, None),
        (120, 400, "effects", 30, None),
        (120, 400, "arms", 30, None),
        (200, 2000, "comparisons", 300, 4),
    ):
        (found,) = medians(case("analysis", archives.metric_store(candidates, tests, kind)))
        yield (
            f"{candidates} candidates and {tests:,} tests, from {kind} to the result",
            f"{shown(found)}; reading them {found['reading']:.1f} s, {found['reading mb']:,.0f} MB",
            f"under {seconds} s{f' and {gb} GB' if gb else ''}" if seconds else "",
            found["seconds"] < seconds and found["mb"] < 1000 * (gb or np.inf) if seconds else None,
        )


def fits() -> Iterator[Row]:
    one, wide, small = medians(case("fit", HERE), case("verdict", archives.wide(20)), case("verdict", demo()))
    yield "one cubic `cmma.fit` of 200 trials", f"{1000 * one['seconds']:.1f} ms", "under 10 ms", one["seconds"] < 0.01
    yield (
        "2,000 trials and 20 candidates, to the verdict and its evidence",
        f"{wide['seconds']:.1f} s",
        "under 10 s",
        wide["seconds"] < 10,
    )
    yield "their extraction and validation", f"{wide['before']:.1f} s", "", None
    yield "their report", f"{wide['report']:.1f} s, a {wide['report_bytes'] / 1e6:.1f} MB file", "", None
    (widest,) = medians(case("verdict", archives.wide(limits.UNIT_CANDIDATES)))
    yield (
        f"2,000 trials and {limits.UNIT_CANDIDATES} candidates, which is the limit for unit rows",
        f"{widest['before']:.1f} s to extract and validate, {widest['seconds']:.1f} s to the evidence, "
        f"{widest['report']:.1f} s for the report; {widest['mb']:,.0f} MB",
        "",
        None,
    )
    whole = to_the_evidence(archives.with_covariates(1, 400))
    yield (
        "5,000 trials and a covariate of 400 levels, from files to the evidence",
        f"{whole:.1f} s",
        "under 20 s",
        whole < 20,
    )
    for count, levels in ((2, 400), (30, 8)):
        whole = to_the_evidence(archives.with_covariates(count, levels))
        yield f"the same with {count} covariates of {levels} levels", f"{whole:.1f} s", "", None
    met = small["report"] < 10 and small["report_bytes"] < 3e6
    yield (
        "the demo's report",
        f"{small['report']:.1f} s, a {small['report_bytes'] / 1e6:.1f} MB file",
        "under 10 s and 3 MB",
        met,
    )


def commands() -> Iterator[Row]:
    (usage,) = medians(["-m", "cmma", "--help"])
    yield "`cmma --help`", f"{usage['seconds']:.2f} s", "under 0.5 s", usage["seconds"] < 0.5
    if not OPTIONS.asos.exists():
        yield "the commands on asos.csv", "not run: give --asos", "", None
        return
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(OPTIONS.asos, Path(folder, "asos.csv"))
        config = shutil.copy(HERE.parent / "examples" / "asos" / "cmma.toml", folder)
        os.environ["PREFECT_HOME"] = folder
        os.environ.pop("PREFECT_API_URL", None)
        prepare_prefect(quiet=True)
        run_once(["-c", EMPTY_FLOW])  # the first start creates Prefect's database
        first_run = (
            f"import shutil, sys, cmma.cli; shutil.rmtree({folder!r} + '/cmma-output', True); "
            f"sys.argv[1:] = ['run', {config!r}]; exit(cmma.cli.program())"
        )
        imports, analyze, empty, run = medians(
            ["-c", f"import {LIBRARIES}"], ["-m", "cmma", "analyze", config], ["-c", EMPTY_FLOW], ["-c", first_run]
        )
    extra, ratio = analyze["seconds"] - imports["seconds"], run["seconds"] / empty["seconds"]
    yield (
        "`cmma analyze` on asos.csv",
        f"{analyze['seconds']:.1f} s, {extra:.1f} s over its imports",
        "≤ 2 s over",
        extra <= 2,
    )
    yield (
        "`cmma run` on asos.csv, with no server",
        f"{run['seconds']:.1f} s, {ratio:.2f} × an empty flow",
        "≤ 1.6 ×",
        ratio <= 1.6,
    )


GROUPS = {
    group.__name__: group
    for group in (rows, forms, moments, scale, events, weekly, searches, summaries, store, fits, growth, commands)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"some of {', '.join(GROUPS)}; default: all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--asos", type=Path, default=HERE.parent / "examples" / "asos" / "asos.csv")
    OPTIONS = parser.parse_args()
    print("| What | Median | Target | Met |\n|:--|:--|:--|:--|")
    for name in OPTIONS.groups or GROUPS:
        for what, figures, target, met in GROUPS[name]():
            print(f"| {what} | {figures} | {target} | {'' if met is None else 'yes' if met else 'NO'} |", flush=True)

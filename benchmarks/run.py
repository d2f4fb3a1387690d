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
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import archives
import numpy as np

from cmma.simulation.demo import write_demo
from cmma.tasks.support.environment import prepare_prefect

HERE = Path(__file__).parent
Row = tuple[str, str, str, bool | None]
LIBRARIES = "duckdb, great_expectations, pandas, scipy.special, statsmodels.regression.linear_model"
EMPTY_FLOW = "from prefect import flow; flow(lambda: None, name='empty')()"


def medians(*commands: list[Any]) -> list[dict[str, Any]]:
    """Run the commands in turn, several times over, so that a slow spell of the machine hits them alike."""
    rounds = [[run_once(command) for command in commands] for _ in range(OPTIONS.repeats)]
    return [
        {
            key: value if key == "moments" else statistics.median(run[key] for run in runs)
            for key, value in runs[0].items()
        }
        for runs in zip(*rounds, strict=True)
    ]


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


def case(name: str, folder: Path) -> list[Any]:
    return [HERE / "cases.py", name, folder]


def shown(found: dict[str, Any]) -> str:
    return f"{found['seconds']:.2f} s, {found['mb']:,.0f} MB"


def require_agreement(found: dict[str, Any], expected: dict[str, Any]) -> None:
    np.testing.assert_allclose(found["moments"], expected["moments"], rtol=1e-7, atol=1e-12)


@cache
def contest(data: str) -> dict[str, dict[str, Any]]:
    names = ["floor", "polars", "polars_sums", "pandas", "moments", "extraction"]
    found = dict(zip(names, medians(*(case(name, getattr(archives, data)()) for name in names)), strict=True))
    for name in names[2:]:
        require_agreement(found[name], found["polars"])
    return found


def moments() -> Iterator[Row]:
    for data, share in (("sparse", 0.35), ("dense", 0.5)):
        found = contest(data)
        yield f"{data}: DuckDB summing four columns (the floor)", shown(found["floor"]), "", None
        yield f"{data}: Polars, `cov`", shown(found["polars"]), "", None
        yield f"{data}: Polars, means of products", shown(found["polars_sums"]), "", None
        yield f"{data}: pandas, file by file", shown(found["pandas"]), "", None
        for name, label, limit in (("moments", "moments alone", share), ("extraction", "whole extraction", 1)):
            # The target is set against `cov`: means of products lose their accuracy at an offset, and ours may not.
            ratio, unsafe = (found[name]["seconds"] / found[way]["seconds"] for way in ("polars", "polars_sums"))
            figures = f"{shown(found[name])}, {ratio:.2f} × `cov`, {unsafe:.2f} × products"
            yield f"{data}: cmma, {label}", figures, f"≤ {limit} × `cov`", ratio <= limit


def scale() -> Iterator[Row]:
    base, large, mixed = medians(
        *(case("extraction", data()) for data in (archives.sparse, archives.tenfold, archives.shuffled))
    )
    require_agreement(mixed, base)
    require_agreement({"moments": large["moments"][:2]}, {"moments": base["moments"][:2]})
    for label, found, limit in (("500 million rows", large, 11), ("50 million rows in one shuffled file", mixed, 3)):
        ratio = found["seconds"] / base["seconds"]
        yield (
            label,
            f"{shown(found)}, {ratio:.1f} × the time",
            f"≤ {limit} ×, under 2 GB",
            ratio <= limit and found["mb"] < 2000,
        )


def weekly() -> Iterator[Row]:
    (found,) = medians(case("update", archives.weekly()))
    share = found["seconds"] / found["first"]
    yield (
        "extraction with 2% new experiments",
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


def fits() -> Iterator[Row]:
    if not (demo := archives.DATA / "demo").exists():
        write_demo(demo)
    one, wide, small = medians(case("fit", HERE), case("verdict", archives.wide()), case("verdict", demo))
    yield "one cubic `cmma.fit` of 200 trials", f"{1000 * one['seconds']:.1f} ms", "under 10 ms", one["seconds"] < 0.01
    yield (
        "2,000 trials and 20 candidates, to the verdict and its evidence",
        f"{wide['seconds']:.1f} s",
        "under 10 s",
        wide["seconds"] < 10,
    )
    yield "their report", f"{wide['report']:.1f} s, a {wide['report_bytes'] / 1e6:.1f} MB file", "", None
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


GROUPS = {group.__name__: group for group in (moments, scale, weekly, searches, fits, commands)}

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

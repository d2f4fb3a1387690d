"""`make bench`: the whole times in docs/performance.md, beside a scan and Polars. Each run is a fresh process."""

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
from pathlib import Path
from typing import Any

import archives
import numpy as np
from archives import Shape

HERE = Path(__file__).parent
Figures = dict[str, Any]
EMPTY_FLOW = "from prefect import flow; flow(lambda: None, name='empty')()"


def medians(*commands: list[Any]) -> list[Figures]:
    """Each command's median figures. They take turns, so that a slow spell of the machine hits them alike."""
    rounds = [[run_once(command) for command in commands] for _ in range(OPTIONS.repeats)]
    return [
        {key: runs[0][key] if key == "effects" else statistics.median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


def run_once(command: list[Any]) -> Figures:
    """The seconds and peak memory of a Python process, or what it prints if it is one of the cases."""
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


def analysis(folder: Path, name: str = "analysis") -> list[Any]:
    """The command for a case that analyses the folder, after a tiny archive has loaded the libraries."""
    return case(name, folder, Shape(32_000).folder())


def scaled(size: int, least: int = 40) -> int:
    return max(round(size * OPTIONS.scale), least)


def line(what: str, cmma: Figures, scan: Figures | None = None, polars: Figures | None = None, same: float = 1) -> str:
    """A row of the table. Polars has to give the `same` share of cmma's effects."""
    if polars:
        assert cmma["effects"], "cmma kept no experiment"
        expected = [polars["effects"][experiment] for experiment in cmma["effects"]]
        agree = np.isclose(list(cmma["effects"].values()), expected, rtol=1e-7, atol=1e-12)
        assert agree.mean() >= same, f"Polars gives other effects for {np.sum(~agree)} experiments"
    ours, *others = (f"{figures['seconds']:.1f} s" if figures else "" for figures in (cmma, scan, polars))
    return f"| {' | '.join([what, ours, format(cmma['mb'], ',.0f') + ' MB', *others])} |"


def rows() -> Iterator[str]:
    for what, shape in (
        ("20 million unit rows in Parquet", Shape(scaled(20_000_000))),
        ("The same with integer ids", Shape(scaled(20_000_000), text_ids=False)),
        ("8 million in CSV", Shape(scaled(8_000_000), "csv")),
        ("5 million in Parquet, 20 candidates, integer ids", Shape(scaled(5_000_000), text_ids=False, candidates=20)),
    ):
        folder = shape.folder()
        yield line(what, *medians(analysis(folder), case("scan", folder), case("polars", folder)))


def events() -> Iterator[str]:
    folder = archives.raw_tables(scaled(10_000_000))
    cmma, polars = medians(analysis(folder), case("polars_events", folder))
    # cmma compares about one steady experiment in twenty within periods, and Polars compares none so.
    yield line("10 million events, 2 million assignments, 200 experiments", cmma, polars=polars, same=0.9)


def summaries() -> Iterator[str]:
    yield line("500 files of summaries", *medians(analysis(archives.summaries(scaled(500), 3, 1, scaled(500)))))


def store() -> Iterator[str]:
    for candidates, tests, kind in (
        (40, 300, "effects"),
        (120, 400, "effects"),
        (120, 400, "arms"),
        (200, 2000, "comparisons"),
    ):
        folder = archives.metric_store(scaled(candidates, 10), scaled(tests), kind)
        yield line(f"A metric store's {kind}: {candidates} candidates, {tests:,} tests", *medians(analysis(folder)))


def report() -> Iterator[str]:
    (cmma,) = medians(analysis(archives.wide(scaled(2000), 20), "report"))
    yield line("2,000 trials of 20 candidates, from unit rows", cmma)
    yield line(f"Their report, of {cmma['report mb']:.1f} MB", cmma | {"seconds": cmma["report"]})


def commands() -> Iterator[str]:
    if not OPTIONS.asos.exists():
        print("The commands were not run: give --asos.", file=sys.stderr)
        return
    from cmma.tasks.support.environment import prepare_prefect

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
        analyze, run = medians(["-m", "cmma", "analyze", config], ["-c", first_run])
    yield line("`cmma analyze` on asos.csv", analyze)
    yield line("`cmma run` on asos.csv, with no server", run)


GROUPS = {group.__name__: group for group in (rows, events, summaries, store, report, commands)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"some of {', '.join(GROUPS)}; default: all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="shrinks the data, but not the labels, for a dry run")
    parser.add_argument("--data", type=Path, default=archives.DATA, help="where the simulated data is kept")
    parser.add_argument("--asos", type=Path, default=HERE.parent / "examples" / "asos" / "asos.csv")
    OPTIONS = parser.parse_args()
    archives.DATA = OPTIONS.data
    print("| What | cmma | Memory | Scan | Polars |\n|:--|--:|--:|--:|--:|")
    for name in OPTIONS.groups or GROUPS:
        for row in GROUPS[name]():
            print(row, flush=True)

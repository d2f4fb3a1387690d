"""Simulated data for the benchmarks. Each function writes its folder once, and returns it."""

import os
from collections.abc import Callable
from functools import wraps
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"
EXPERIMENTS, UNITS = 200, 250_000
CONFIG = 'kpi = "gmv"\ncandidates = ["ndcg", "mrr", "map"]\n[[sources]]\nkind = "units"\npath = "units/*.parquet"\n'


def once(write: Callable[[Path], None]) -> Callable[[], Path]:
    @wraps(write)
    def folder() -> Path:
        path = DATA / write.__name__
        if not (path / "cmma.toml").exists():
            (path / "units").mkdir(parents=True, exist_ok=True)
            write(path)
        return path

    return folder


def write_experiment(db: duckdb.DuckDBPyConnection, folder: Path, number: int, active: float) -> None:
    rng = np.random.default_rng(number)
    treated, on = rng.random((2, UNITS)) < [[0.5], [active]]
    ndcg, mrr, average = on * rng.beta(2, 5, (3, UNITS)) * (1 + treated * rng.normal(0, 0.05, (3, 1)))
    units = pd.DataFrame(
        {"treated": treated, "unit": rng.permutation(40 * UNITS)[:UNITS], "ndcg": ndcg, "mrr": mrr, "map": average}
    )
    columns = f"'e{number:04}' as experiment, if(treated, 'b', 'control') as arm, unit, gmv, ndcg, mrr, map"
    rows = db.from_df(units.assign(gmv=100 * mrr * rng.lognormal(0, 1, UNITS))).select(columns)
    rows.write_parquet(str(folder / "units" / f"e{number:04}.parquet"))


def _experiments(folder: Path, active: float) -> None:
    with duckdb.connect() as db:
        for number in range(EXPERIMENTS):
            write_experiment(db, folder, number, active)
    (folder / "cmma.toml").write_text(CONFIG)


@once
def sparse(folder: Path) -> None:
    _experiments(folder, 0.1)


@once
def dense(folder: Path) -> None:
    _experiments(folder, 1)


@once
def tenfold(folder: Path) -> None:
    """2,000 experiments: the sparse ones ten times over, each under a new id."""
    with duckdb.connect() as db:
        for path in sorted((sparse() / "units").iterdir()):
            db.execute("create or replace table units as from read_parquet(?)", [str(path)])
            for copy in range(10):
                rows = db.sql(f"select * replace (experiment || '-{copy}' as experiment) from units")
                rows.write_parquet(str(folder / "units" / f"{path.stem}-{copy}.parquet"))
    (folder / "cmma.toml").write_text(CONFIG)


@once
def shuffled(folder: Path) -> None:
    with duckdb.connect(config={"temp_directory": str(folder / "spill")}) as db:
        rows = db.read_parquet(str(sparse() / "units" / "*.parquet")).order("hash(unit, experiment, 1)")
        rows.write_parquet(str(folder / "units" / "all.parquet"))
    (folder / "cmma.toml").write_text(CONFIG)


@once
def weekly(folder: Path) -> None:
    """The sparse files as links, so that a benchmark can add to them."""
    for path in (sparse() / "units").iterdir():
        if not os.path.lexists(link := folder / "units" / path.name):
            link.symlink_to(path)
    (folder / "cmma.toml").write_text(CONFIG)


@once
def search_log(folder: Path) -> None:
    """20 million results: 2 million searches of 10, by 500,000 users, each in 4 of 40 experiments."""
    with duckdb.connect() as db:
        db.sql(
            """select 'e' || (range % 4 * 10 + range // 4 % 10) as experiment, range // 4 as unit,
                if(hash(range, 1) % 2 = 0, 'control', 'b') as arm, hash(range, 2) % 100 as gmv,
                timestamp '2026-01-01' + to_days(range % 4 * 5) as exposure
            from range(2000000)"""
        ).write_parquet(str(folder / "units" / "all.parquet"))
        db.sql(
            """select hash(range // 10) % 500000 as unit, 's' || range // 10 as search, range % 10 + 1 as position,
                (hash(range, 3) % 30 = 0)::integer as relevance,
                timestamp '2026-01-01' + to_seconds(range // 10) as time
            from range(20000000)"""
        ).write_parquet(str(folder / "log.parquet"))
    pd.DataFrame({"experiment": [f"e{n}" for n in range(40)], "end": "2026-01-22"}).to_csv(
        folder / "ends.csv", index=False
    )
    sources = (
        '[[sources]]\nkind = "searches"\npath = "log.parquet"\n[[sources]]\nkind = "experiments"\npath = "ends.csv"\n'
    )
    (folder / "cmma.toml").write_text(CONFIG + sources)


@once
def wide(folder: Path) -> None:
    """2,000 trials of 20 cubic candidates. All move together and pass the gate, so every pair is fitted."""
    rng, names = np.random.default_rng(0), [f"metric_{index}" for index in range(20)]
    arm = np.repeat(np.arange(4000), 200)
    moves = (rng.normal(0, 0.3, (4000, 1)) + rng.normal(0, 0.3, (4000, 20))) * (np.arange(4000) % 2)[:, None]
    units = pd.DataFrame(5 + moves[arm] + rng.normal(size=(len(arm), 20)), columns=names)
    units = units.assign(
        gmv=3 * units.metric_0 + rng.normal(size=len(arm)),
        experiment=arm // 2,
        arm=np.where(arm % 2, "b", "control"),
        team=np.char.add("team ", (arm // 2 % 8).astype(str)),
    )
    duckdb.from_df(units).write_parquet(str(folder / "units" / "all.parquet"))
    (folder / "cmma.toml").write_text(CONFIG.replace('["ndcg", "mrr", "map"]', f'{names}\ncovariates = ["team"]'))

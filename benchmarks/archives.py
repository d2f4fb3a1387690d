"""Simulated data for the benchmarks. Each function writes its folder once, and returns it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"
FILES = 80
CONFIG = 'kpi = "gmv"\ncandidates = ["ndcg", "mrr", "map"]\n[[sources]]\nkind = "units"\npath = "units"\n'


def once(write: Callable[[Path], None], name: str) -> Path:
    """The folder of this name, which `write` fills unless it has done so before."""
    folder = DATA / name
    if not (folder / "cmma.toml").exists():
        (folder / "units").mkdir(parents=True, exist_ok=True)
        write(folder)
    return folder


def uuid(number: str) -> str:
    return f"md5(({number})::text)::uuid::text"


@dataclass(frozen=True)
class Shape:
    """Unit rows with a file for each experiment. Nine units in ten are 0 throughout."""

    rows: int
    suffix: str = "parquet"
    text_ids: bool = True
    candidates: int = 3

    @property
    def names(self) -> list[str]:
        return ["ndcg", "mrr", "map", *(f"metric_{index}" for index in range(3, self.candidates))]

    def folder(self) -> Path:
        return once(self._write, "-".join(map(str, vars(self).values())))

    def _write_experiment(self, db: duckdb.DuckDBPyConnection, folder: Path, number: int) -> None:
        rng, size = np.random.default_rng(number), self.rows // FILES
        treated, on = rng.random((2, size)) < [[0.5], [0.1]]
        values = np.zeros((self.candidates, size))
        values[:, on] = rng.beta(2, 5, (self.candidates, on.sum()))
        values *= 1 + treated * rng.normal(0, 0.05, (self.candidates, 1))
        ids = rng.choice(40 * size, size, replace=False)
        units = pd.DataFrame({"treated": treated, "unit": ids, "gmv": 100 * values[1] * rng.lognormal(0, 1, size)})
        rows = db.from_df(units.assign(**dict(zip(self.names, values, strict=True)))).select(
            f"""'e{number:04}' as experiment, if(treated, 'b', 'control') as arm,
            {uuid("unit") if self.text_ids else "unit"} as unit, gmv, {", ".join(self.names)}"""
        )
        path = str(folder / "units" / f"e{number:04}.{self.suffix}")
        (rows.write_parquet if self.suffix == "parquet" else rows.write_csv)(path)

    def _write(self, folder: Path) -> None:
        with duckdb.connect() as db:
            for number in range(FILES):
                self._write_experiment(db, folder, number)
        (folder / "cmma.toml").write_text(CONFIG.replace('["ndcg", "mrr", "map"]', str(self.names)))


EVENTS_CONFIG = """kpi = "gmv"
candidates = ["clicks", "views"]
sources = [
    { kind = "assignments", path = "units" },
    { kind = "events", path = "events" },
    { kind = "experiments", path = "ends.csv" },
]
metrics.gmv = { where = { event = "order" }, aggregate = "sum", value = "amount", window_days = 7 }
metrics.clicks = { where = { event = "click" }, aggregate = "count" }
metrics.views = { where = { event = "view" }, aggregate = "count" }
"""


def raw_tables(events: int) -> Path:
    """200 experiments of 14 days, of which about 28 run at once, and a file of events for each of 112 days.

    There is a user for every 20 events, and an assignment for every 5. One assignment in 50 repeats another.
    """

    def write(folder: Path) -> None:
        users, size, day = events // 20, events // 1000, "timestamp '2026-01-01' + to_days({})"
        (folder / "events").mkdir(exist_ok=True)
        with duckdb.connect() as db:
            for number in range(200):
                user = f"hash({number}, hash(range % {size * 49 // 50})) % {users}"
                db.sql(
                    f"""select 'e{number:03}' as experiment, {uuid(user)} as unit,
                        if(hash(unit, {number}) % 2 = 0, 'control', 'b') as arm,
                        {day.format(number * 98 // 200)} + to_seconds(hash(range, {number}) % 1209600) as time
                    from range({size})"""
                ).write_parquet(str(folder / "units" / f"e{number:03}.parquet"))
            for number in range(112):
                first, last = number * events // 112, (number + 1) * events // 112
                db.sql(
                    f"""select {uuid(f"hash(range) % {users}")} as unit,
                        {day.format(number)} + to_seconds((range - {first}) * 86400 // {last - first}) as time,
                        case when hash(range, 1) % 20 = 0 then 'order' when hash(range, 1) % 20 < 6 then 'click'
                            else 'view' end as event,
                        if(event = 'order', hash(range, 2) % 10000 / 100, null) as amount
                    from range({first}, {last})"""
                ).write_parquet(str(folder / "events" / f"day-{number:03}.parquet"))
            ends = (
                f"select printf('e%03d', range) as experiment, "
                f'({day.format("(range * 98 // 200 + 13)::int")})::date as "end"'
            )
            db.sql(f"{ends} from range(200)").write_csv(str(folder / "ends.csv"))
        (folder / "cmma.toml").write_text(EVENTS_CONFIG)

    return once(write, f"events-{events}")


def summaries(experiments: int, candidates: int, days: int, files: int) -> Path:
    shape = experiments, candidates, days, files
    return once(partial(_write_summaries, *shape), "-".join(["summaries", *map(str, shape)]))


def _write_summaries(experiments: int, candidates: int, days: int, files: int, folder: Path) -> None:
    """CSV of arms as of each day, with the covariance of every pair of metrics."""
    rng, names = np.random.default_rng(0), np.array(["gmv", *(f"metric_{index}" for index in range(candidates))])
    moves = rng.normal(0, 0.3, (experiments, len(names)))
    moves[:, 0] = 3 * moves[:, 1]
    pairs = np.triu_indices(len(names))
    experiment, arm, day, pair = np.indices((experiments, 2, days, len(pairs[0]))).reshape(4, -1)
    first, second, n = pairs[0][pair], pairs[1][pair], 1000 * (day + 1)
    figures = {"n": n, "mean": 5 + arm * moves[experiment, first] + rng.normal(size=len(n)) / np.sqrt(n), "variance": 1}
    rows = pd.DataFrame(figures)[first == second].reindex(range(len(n)))
    rows = rows.assign(
        experiment=experiment,
        arm=np.where(arm, "b", "control"),
        snapshot=np.datetime64("2026-01-01") + day,
        metric=names[first],
        other_metric=np.where(first == second, None, names[second]),
        covariance=np.where(first == second, np.nan, 0.0),
    )
    for number, part in rows.groupby(experiment % files):
        part.to_csv(folder / "units" / f"part{number}.csv", index=False)
    config = CONFIG.replace('["ndcg", "mrr", "map"]', str(names[1:].tolist()))
    (folder / "cmma.toml").write_text(config.replace('kind = "units"', 'kind = "arms"'))


def metric_store(candidates: int, tests: int, kind: str) -> Path:
    return once(partial(_write_metric_store, candidates, tests, kind), f"store-{candidates}-{tests}-{kind}")


def _write_metric_store(candidates: int, tests: int, kind: str, folder: Path) -> None:
    """One long CSV of metrics in families of five, with no covariances. Each of the first families has one cause.

    A candidate lacks 30% of its results: half of those have no row, and half have empty cells.
    """
    rng, family = np.random.default_rng(0), np.arange(candidates) // 5
    names = np.array(["gmv", *(f"metric_{number:02}_{place % 5}" for place, number in enumerate(family))])
    moves = rng.normal(0, 0.02, (tests, family[-1] + 1))[:, family] + rng.normal(0, 0.015, (tests, candidates))
    slopes = [0.5, 0.4] if candidates < 100 else [0.5, 0.4, -0.4]
    on_kpi = moves[:, : 5 * len(slopes) : 5] @ slopes + rng.normal(0, 0.004, tests)
    n, level = rng.integers(20_000, 200_000, (tests, 1)), rng.uniform(1, 20, len(names))

    def means(change: np.ndarray | float) -> np.ndarray:
        """A unit's standard deviation is the metric's level. The noise of one family's metrics correlates."""
        shared = rng.normal(size=(tests, family[-1] + 2))[:, np.r_[0, family + 1]]
        noise = 0.4 * rng.normal(size=(tests, 1)) + 0.6 * shared + 0.48**0.5 * rng.normal(size=shared.shape)
        return (level * (1 + change + noise / np.sqrt(n))).ravel()

    test, metric = np.indices((tests, len(names))).reshape(2, -1)
    control, treatment = means(0), means(np.column_stack([on_kpi, moves]))
    n, sd, gap = n[test, 0], level[metric], np.where(metric > 0, rng.random(len(test)), 1)
    sides = {"n_control": n, "n_treatment": n, "sd_control": sd, "sd_treatment": sd}
    parts = {
        "effects": [("b", {"effect": treatment - control, "se": sd * np.sqrt(2 / n)})],
        "comparisons": [("b", {"mean_control": control, "mean_treatment": treatment, **sides})],
        "arms": [(arm, {"n": n, "mean": mean, "sd": sd}) for arm, mean in (("control", control), ("b", treatment))],
    }
    rows = (
        pd.DataFrame(figures)[gap > 0.3]
        .reindex(range(len(test)))
        .assign(experiment=test, arm=arm, metric=names[metric])
        for arm, figures in parts[kind]
    )
    pd.concat(part[gap > 0.15] for part in rows).to_csv(folder / "units" / "results.csv", index=False)
    config = CONFIG.replace('["ndcg", "mrr", "map"]', '["metric_*"]').replace('kind = "units"', f'kind = "{kind}"')
    baselines = "".join(f"{name} = {value}\n" for name, value in zip(names, level, strict=True))
    (folder / "cmma.toml").write_text(config + (f"[baselines]\n{baselines}" if kind == "effects" else ""))


def wide(trials: int, candidates: int) -> Path:
    return once(partial(_write_wide, trials, candidates), f"wide-{trials}-{candidates}")


def _write_wide(trials: int, candidates: int, folder: Path) -> None:
    """Trials of cubic candidates. All move together and pass the gate, so every pair is fitted."""
    rng, names = np.random.default_rng(0), [f"metric_{index}" for index in range(candidates)]
    arms = 2 * trials
    arm = np.repeat(np.arange(arms), 200)
    moves = (rng.normal(0, 0.3, (arms, 1)) + rng.normal(0, 0.3, (arms, candidates))) * (np.arange(arms) % 2)[:, None]
    units = pd.DataFrame(5 + moves[arm] + rng.normal(size=(len(arm), candidates)), columns=names)
    units = units.assign(
        gmv=3 * units.metric_0 + rng.normal(size=len(arm)),
        experiment=arm // 2,
        arm=np.where(arm % 2, "b", "control"),
        team=np.char.add("team ", (arm // 2 % 8).astype(str)),
    )
    duckdb.from_df(units).write_parquet(str(folder / "units" / "all.parquet"))
    (folder / "cmma.toml").write_text(CONFIG.replace('["ndcg", "mrr", "map"]', f'{names}\ncovariates = ["team"]'))

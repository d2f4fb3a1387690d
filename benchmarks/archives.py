"""Simulated data for the benchmarks. Each function writes its folder once, and returns it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"
FILES = 80
CONFIG = 'kpi = "gmv"\ncandidates = ["ndcg", "mrr", "map"]\n[[sources]]\nkind = "units"\npath = "units"\n'


def once(write: Callable[[Path], None], name: str | None = None) -> Callable[[], Path]:
    @wraps(write)
    def folder() -> Path:
        path = DATA / (name or write.__name__)
        if not (path / "cmma.toml").exists():
            (path / "units").mkdir(parents=True, exist_ok=True)
            write(path)
        return path

    return folder


def uuid(number: str) -> str:
    return f"md5(({number})::text)::uuid::text"


@dataclass(frozen=True)
class Shape:
    """Unit rows with a file for each experiment. `active` units are not zero throughout."""

    rows: int = 20_000_000
    suffix: str = "parquet"
    text_ids: bool = True
    candidates: int = 3
    active: float = 0.1
    repeats: float = 0.0
    shuffled: bool = False

    @property
    def names(self) -> list[str]:
        return ["ndcg", "mrr", "map", *(f"metric_{index}" for index in range(3, self.candidates))]

    def folder(self) -> Path:
        return once(self._write, "-".join(map(str, vars(self).values())))()

    def tiny(self) -> Path:
        """The same files with next to no rows, to show what an analysis costs besides them."""
        return replace(self, rows=400 * FILES).folder()

    def write_experiment(self, db: duckdb.DuckDBPyConnection, folder: Path, number: int) -> None:
        rng, size = np.random.default_rng(number), self.rows // FILES
        treated, on = rng.random((2, size)) < [[0.5], [self.active]]
        values = np.zeros((self.candidates, size))
        values[:, on] = rng.beta(2, 5, (self.candidates, on.sum()))
        values *= 1 + treated * rng.normal(0, 0.05, (self.candidates, 1))
        ids = rng.choice(40 * size, size, replace=False)
        ids[: int(self.repeats * size)] = ids[size - int(self.repeats * size) :]
        units = pd.DataFrame({"treated": treated, "unit": ids, "gmv": 100 * values[1] * rng.lognormal(0, 1, size)})
        rows = db.from_df(units.assign(**dict(zip(self.names, values, strict=True)))).select(
            f"""'e{number:04}' as experiment, if(treated, 'b', 'control') as arm,
            {uuid("unit") if self.text_ids else "unit"} as unit, gmv, {", ".join(self.names)}"""
        )
        path = str(folder / "units" / f"e{number:04}.{self.suffix}")
        (rows.write_parquet if self.suffix == "parquet" else rows.write_csv)(path)

    def _write(self, folder: Path) -> None:
        with duckdb.connect(config={"temp_directory": str(folder / "spill")}) as db:
            if self.shuffled:
                rows = db.read_parquet(str(replace(self, shuffled=False).folder() / "units" / "*"))
                rows.order("hash(unit, experiment, 1)").write_parquet(str(folder / "units" / "all.parquet"))
            for number in range(0 if self.shuffled else FILES):
                self.write_experiment(db, folder, number)
        (folder / "cmma.toml").write_text(CONFIG.replace('["ndcg", "mrr", "map"]', str(self.names)))


@once
def tenfold(folder: Path) -> None:
    """800 experiments: the usual ones ten times over, each under a new id."""
    with duckdb.connect() as db:
        for path in sorted((Shape().folder() / "units").iterdir()):
            db.execute("create or replace table units as from read_parquet(?)", [str(path)])
            for copy in range(10):
                rows = db.sql(f"select * replace (experiment || '-{copy}' as experiment) from units")
                rows.write_parquet(str(folder / "units" / f"{path.stem}-{copy}.parquet"), compression="uncompressed")
    (folder / "cmma.toml").write_text(CONFIG)


_METRICS = "columns('gmv|ndcg|mrr|map')"
_FURTHER = ", ".join(f"'v' || hash(unit, {index}) % {10 ** (index % 5 + 1)} as note_{index}" for index in range(30))
# The query, the file's suffix and options, and a setting of the source.
FORMS = {
    "plain Parquet": ("from units", "parquet", "", ""),
    "30 further columns": (f"select *, {_FURTHER} from units", "parquet", "", ""),
    "padded ids": ("select * replace (unit || '  ' as unit) from units", "parquet", "", ""),
    "accented ids": ("select * replace ('é' || unit as unit) from units", "parquet", "", ""),
    "ids of the type UUID": ("select * replace (unit::uuid as unit) from units", "parquet", "", ""),
    "ids of the type DOUBLE": ("select * replace ((hash(unit) >> 11)::double as unit) from units", "parquet", "", ""),
    "long form": (f"unpivot units on {_METRICS} into name metric value 'value'", "parquet", "", ""),
    "four days for each unit": (
        f"select experiment, arm, unit, {_METRICS} / 4 from units, range(4)",
        "parquet",
        "",
        'rows = "additive"',
    ),
    "plain CSV": ("from units", "csv", "", ""),
    "decimal commas": (
        f"select experiment, arm, unit, replace({_METRICS}::text, '.', ',') from units",
        "csv",
        "(sep ';')",
        "",
    ),
    "dollar signs": ("select * replace (format('${:,.8f}', gmv) as gmv) from units", "csv", "", ""),
    "JSON Lines": ("from units", "jsonl", "", ""),
}


def in_form(name: str) -> Path:
    """The first 4 million of the usual units, in one of the other forms that exports have."""

    def write(folder: Path) -> None:
        rows, suffix, options, setting = FORMS[name]
        with duckdb.connect() as db:
            for path in sorted((Shape().folder() / "units").iterdir())[:16]:
                db.execute("create or replace table units as from read_parquet(?)", [str(path)])
                db.execute(f"copy ({rows}) to '{folder / 'units' / path.stem}.{suffix}' {options}")
        (folder / "cmma.toml").write_text(CONFIG + setting)

    return once(write, name.replace(" ", "-"))()


@once
def weekly(folder: Path) -> None:
    """The usual files as links, so that a benchmark can add to them."""
    for path in (Shape().folder() / "units").iterdir():
        if not os.path.lexists(link := folder / "units" / path.name):
            link.symlink_to(path)
    (folder / "cmma.toml").write_text(CONFIG)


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

    return once(write, f"events-{events}")()


def with_covariates(count: int, levels: int) -> Path:
    return once(partial(_write_covariates, count, levels), f"covariates-{count}-{levels}")()


def _write_covariates(count: int, levels: int, folder: Path) -> None:
    """5,000 trials of three candidates. The first covariate has an effect of its own."""
    rng, arm = np.random.default_rng(0), np.repeat(np.arange(10_000), 100)
    moves = (rng.normal(0, 0.3, (10_000, 1)) + rng.normal(0, 0.3, (10_000, 3))) * (np.arange(10_000) % 2)[:, None]
    units = pd.DataFrame(5 + moves[arm] + rng.normal(size=(len(arm), 3)), columns=["ndcg", "mrr", "map"])
    team = rng.integers(0, levels, 5000)[arm // 2]
    units = units.assign(
        gmv=3 * units.mrr + rng.normal(0, 0.2, levels)[team] * (arm % 2) + rng.normal(size=len(arm)),
        experiment=arm // 2,
        arm=np.where(arm % 2, "b", "control"),
        team=np.char.add("team ", team.astype(str)),
    )
    others = [f"kind_{index}" for index in range(1, count)]
    labels = [f"'kind ' || hash(md5(experiment || '{name}')) % {levels} as {name}" for name in others]
    duckdb.from_df(units).select(", ".join(["*", *labels])).write_parquet(str(folder / "units" / "all.parquet"))
    (folder / "cmma.toml").write_text(f"covariates = {['team', *others]}\n" + CONFIG)


def summaries(experiments: int, candidates: int, days: int, files: int) -> Path:
    shape = experiments, candidates, days, files
    return once(partial(_write_summaries, *shape), "-".join(["summaries", *map(str, shape)]))()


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
    for number, own in rows.groupby(experiment % files):
        own.to_csv(folder / "units" / f"part{number}.csv", index=False)
    config = CONFIG.replace('["ndcg", "mrr", "map"]', str(names[1:].tolist()))
    (folder / "cmma.toml").write_text(config.replace('kind = "units"', 'kind = "arms"'))


def metric_store(candidates: int, tests: int, kind: str) -> Path:
    return once(partial(_write_metric_store, candidates, tests, kind), f"store-{candidates}-{tests}-{kind}")()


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
    pd.concat(own[gap > 0.15] for own in rows).to_csv(folder / "units" / "results.csv", index=False)
    config = CONFIG.replace('["ndcg", "mrr", "map"]', '["metric_*"]').replace('kind = "units"', f'kind = "{kind}"')
    baselines = "".join(f"{name} = {value}\n" for name, value in zip(names, level, strict=True))
    (folder / "cmma.toml").write_text(config + (f"[baselines]\n{baselines}" if kind == "effects" else ""))


@once
def search_log(folder: Path) -> None:
    """20 million results: 2 million searches of 10, by 500,000 users, each in 4 of 40 experiments."""
    with duckdb.connect() as db:
        db.sql(
            f"""select 'e' || (range % 4 * 10 + range // 4 % 10) as experiment, {uuid("range // 4")} as unit,
                if(hash(range, 1) % 2 = 0, 'control', 'b') as arm, hash(range, 2) % 100 as gmv,
                timestamp '2026-01-01' + to_days(range % 4 * 5) as exposure
            from range(2000000)"""
        ).write_parquet(str(folder / "units" / "all.parquet"))
        db.sql(
            f"""select {uuid("hash(range // 10) % 500000")} as unit, 's' || range // 10 as search,
                range % 10 + 1 as position,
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


def wide(candidates: int) -> Path:
    return once(partial(_write_wide, candidates), f"wide-{candidates}")()


def _write_wide(candidates: int, folder: Path) -> None:
    """2,000 trials of cubic candidates. All move together and pass the gate, so every pair is fitted."""
    rng, names = np.random.default_rng(0), [f"metric_{index}" for index in range(candidates)]
    arm = np.repeat(np.arange(4000), 200)
    moves = (rng.normal(0, 0.3, (4000, 1)) + rng.normal(0, 0.3, (4000, candidates))) * (np.arange(4000) % 2)[:, None]
    units = pd.DataFrame(5 + moves[arm] + rng.normal(size=(len(arm), candidates)), columns=names)
    units = units.assign(
        gmv=3 * units.metric_0 + rng.normal(size=len(arm)),
        experiment=arm // 2,
        arm=np.where(arm % 2, "b", "control"),
        team=np.char.add("team ", (arm // 2 % 8).astype(str)),
    )
    duckdb.from_df(units).write_parquet(str(folder / "units" / "all.parquet"))
    (folder / "cmma.toml").write_text(CONFIG.replace('["ndcg", "mrr", "map"]', f'{names}\ncovariates = ["team"]'))

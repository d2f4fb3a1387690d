"""Ways to stop early, for tests of reading: at a table, after extraction, or before the statistics."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from types import SimpleNamespace

import pandas as pd

from cmma.cli.init.write import write_config
from cmma.config import Engine, Source, load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.store.queries import Resources, connect
from cmma.tables.formats import read_file
from helpers import BASE, as_effects, unit_rows, write


@cache
def database():
    """One for all tests that only scan tables, as defining its macros takes longer than they do."""
    return connect(Resources(Engine(), Path(gettempdir())))


def with_table(path, use=lambda table: table, hints=(), **settings):
    own = Source(kind="units", path=("-",), **settings)
    return read_file(database(), path, path.name, own, hints, path.parent, use)


def config_of(*sources, overrides=None, **settings):
    return load_config({**BASE, "max_degree": 1, **settings, "sources": list(sources)}, overrides)


def extracted(*sources, tables=(), **settings):
    """The config that extraction completes, and a frame for each of the workspace's `tables`."""
    with open_analysis(config_of(*sources, **settings)) as analysis:
        config = analysis.extract(Hooks()).config
        return SimpleNamespace(config=config, **{name: analysis.db.sql(f"from {name}").df() for name in tables})


@dataclass(frozen=True)
class Summarized:
    """It answers as a result does to `assert_same_effects`, `reasons` and `note`."""

    config: object
    validation: object
    summary: object

    def __getattr__(self, name):
        return getattr(self.summary if name == "archive" else self.validation, name)

    def effects_table(self):
        """Without powers, which the config that `cmma init` writes asks for."""
        return self.summary.effects[~self.summary.effects.metric.str.contains("^", regex=False)]

    def notes(self, reason):
        return [note for note in self.quality.notes if note.reason == reason]


def summarized(*sources, **settings):
    with open_analysis(config_of(*sources, **settings)) as analysis:
        extraction, validation, summary = analysis.read()
        return Summarized(extraction.config, validation, summary)


def initialised(folder, tables, kpi="gmv"):
    """What `cmma init` reads with the config that it writes, for tables by their paths."""
    for path, frame in tables.items():
        write(frame, folder / "data" / path)
    outcome = write_config([str(folder / "data")], folder / "cmma.toml", kpi, {})
    assert outcome.fault is None
    return Summarized(load_config(folder / "cmma.toml"), *outcome.read)


def shared_out(cases, experiments=2, units=40):
    """Each case with unit rows of its own experiments, so that one archive can hold them all."""
    rows = unit_rows(experiments * len(cases), units).drop(columns="team")
    share = rows.experiment.str[1:].astype(int) // experiments
    return [(case, rows[share == index]) for index, case in enumerate(cases)]


def effects_in(shares):
    return as_effects(pd.concat(rows for _, rows in shares))

"""The stages up to `summarize`, for tests of what reaches the statistics."""

from dataclasses import dataclass

from cmma.config import Config, load_config
from cmma.pipeline.stages import open_analysis
from cmma.quality.validate import Validation
from cmma.stats.archive import Archive


@dataclass(frozen=True)
class Read:
    config: Config
    validation: Validation
    archive: Archive

    @property
    def reasons(self):
        return {(row["experiment"], row["arm"], row["metric"]): row["reason"] for row in self.validation.excluded}

    def notes(self, reason):
        return [note for note in self.validation.quality.notes if note.reason == reason]


def read(*sources, overrides=None, **settings):
    config = load_config({"kpi": "gmv", "candidates": ["*"], **settings, "sources": list(sources)}, overrides)
    with open_analysis(config) as analysis:
        _, validation, summary = analysis.read()
        return Read(analysis.config, validation, summary.archive)


def as_wide(rows):
    """Long summaries with a column for each metric and figure, such as gmv_mean. Arms have one count."""
    keys = [name for name in rows if name in ("experiment", "arm") or name.split("_")[0] == "n"]
    wide = rows.pivot(index=keys, columns="metric")
    return wide.set_axis([f"{metric}_{figure}" for figure, metric in wide.columns], axis=1).reset_index()

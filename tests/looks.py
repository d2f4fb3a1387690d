"""What passed validation, for tests that need no statistics."""

from types import SimpleNamespace

import pandas as pd

from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from helpers import BASE


def summarized(*sources, **settings):
    """The stages before the statistics, with those parts of a result that they settle."""
    with open_analysis(load_config({**BASE, **settings, "sources": list(sources)})) as analysis:
        _, validation, summary = analysis.read()
    parts = {"excluded": validation.excluded, "quality": validation.quality, "archive": summary.archive}
    return SimpleNamespace(effects_table=lambda: summary.effects, baselines=summary.archive.baselines, **parts)


def kept_and_early(analysis, validation):
    """The final moments, in the layout of `kept_moments`, and the early ones with `age_bucket` and `age`."""
    rows = analysis.db.sql(f"from {validation.moments} order by experiment, arm, metric, other_metric").df()
    kept = rows[rows.status == "final"].reset_index(drop=True)
    ages = [(look.trial, look.age_bucket, look.age) for look in validation.looks if look.age_bucket]
    early = rows.merge(pd.DataFrame(ages, columns=["trial", "age_bucket", "age"]).astype({"trial": int}))
    early = early.sort_values("age_bucket", kind="stable", ignore_index=True)
    return kept.drop(columns=["trial", "status"]), early.drop(columns=["trial", "status"])

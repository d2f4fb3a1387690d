"""The study's scenarios for ratios and CUPED. Unit rows are simulated, and the product's own SQL derives the rest."""

from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from cmma.common.terms import pair
from cmma.config import Config, Engine, load_config
from cmma.quality.derived import apply_step
from cmma.simulation.arms import KPI, ArmMoments, moments_of_units, to_archive
from cmma.simulation.scenarios.measures import Measures, Scenario, Target, score, screen_and_assess
from cmma.stats.lift import IMPROVEMENT
from cmma.store.queries import Relation, Resources, connect, materialise

_EXPERIMENTS, _UNITS, _ELASTICITY, _CORRELATION = 80, 600, 0.6, 0.7


def _units(rng: Generator) -> dict[str, Any]:
    """Experiments move the click rate, and the KPI follows. The KPI and the depth correlate 0.7 with their history."""
    arm = np.arange(2 * _EXPERIMENTS).repeat(_UNITS)
    moved, direct = (rng.normal(0, [[0.05], [0.005]], (2, 2 * _EXPERIMENTS)) * (np.arange(2 * _EXPERIMENTS) % 2))[
        :, arm
    ]
    keen, *own = rng.normal(size=(5, len(arm)))
    views = 1 + rng.poisson(np.exp(1.5 + 0.4 * keen))
    noise = [_CORRELATION**0.5 * keen + (1 - _CORRELATION) ** 0.5 * part for part in own]
    return {
        KPI: 20 * (1 + _ELASTICITY * moved + direct) + 8 * noise[0],
        "clicks": rng.binomial(views, (0.2 + 0.05 * np.tanh(keen)) * (1 + moved)),
        "views": views,
        "depth": 5 * (1 + moved) + 2 * noise[1],
        "kpi before": 20 + 8 * noise[2],
        "depth before": 5 + 2 * noise[3],
    }


def _derived(arms: ArmMoments, config: Config) -> ArmMoments:
    index, count = {term: place for place, term in enumerate(arms.terms)}, len(arms.n)
    keys = {"trial": np.arange(count) // 2, "side": ["control", "treatment"] * (count // 2)}
    rows = pd.concat(
        pd.DataFrame(keys | {"metric": a, "other_metric": b, "n": arms.n, "mean": arms.means[:, index[a]]}).assign(
            covariance=arms.covariances[:, index[a], index[b]], conflicts=False
        )
        for a, b in config.recipe.pairs
    )
    with connect(Resources(Engine(threads=1), Path())) as db:
        unused = dict.fromkeys(["concentration", "fault", "detail", "file", "other_file"])
        db.register("simulated", rows.assign(**unused).astype(dict.fromkeys(unused, "string")))
        trial_arms = materialise(db, Relation("simulated"))
        looks = Relation(f"(select distinct trial, trial as experiment, 0 as look from {trial_arms})")
        for step in config.recipe.steps:
            trial_arms, _ = apply_step(db, step, trial_arms, looks)
        found = db.execute(f"from {trial_arms} order by metric, other_metric, trial, side").df()
    found = found.set_index(["metric", "other_metric"])
    names, covariances = list(config.analysed), np.empty((count, 2, 2))
    for i, j in combinations_with_replacement(range(2), 2):
        covariances[:, i, j] = covariances[:, j, i] = found.loc[pair(names[i], names[j]), "covariance"]
    return ArmMoments(names, arms.n, np.column_stack([found.loc[(name, name), "mean"] for name in names]), covariances)


def _replicate(candidate: str, metrics: dict[str, Any], rng: Generator) -> Measures:
    settings = {"kpi": KPI, "candidates": [candidate], "max_degree": 1, "metrics": metrics}
    config = load_config(settings | {"sources": [{"kind": "units", "path": "simulated"}]})
    plain, each = moments_of_units(_units(rng), np.full(2 * _EXPERIMENTS, _UNITS)), np.full(_EXPERIMENTS, 2)
    archive = to_archive(_derived(plain, config), each)
    assessment = screen_and_assess(archive, candidate)
    left = archive.covariance(KPI, KPI) / to_archive(plain, each).covariance(KPI, KPI)
    measures = {"variance left": float(left.mean())}
    for response in assessment.responses:  # there is none if the candidate fails the relevance test
        measures |= score("lift", response.benefit, IMPROVEMENT * _ELASTICITY)
    return measures


_COVERS = Target("lift coverage", "coverage", 0.92, 0.98)
_ADJUSTED = {KPI: {"adjust_by": "kpi before"}, "depth": {"adjust_by": "depth before"}}

SCENARIOS = (
    Scenario(
        "a ratio as the cause", partial(_replicate, "ctr", {"ctr": {"ratio": ["clicks", "views"]}}), (_COVERS,), 0.3
    ),
    Scenario(
        "CUPED with a correlation of 0.7",
        partial(_replicate, "depth", _ADJUSTED),
        (_COVERS, Target("variance left", "variance left", 0.45, 0.55)),
        0.3,
    ),
)

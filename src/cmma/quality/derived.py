"""Ratios and CUPED. Both are a Jacobian on each arm's moments, so both keep their covariances with all else."""

from collections.abc import Mapping

from scipy import special

from cmma.config import Config
from cmma.config.recipe import Step, ratio_parts
from cmma.result.notices import Note, note
from cmma.store.queries import Connection, Relation, inline, literals, materialise, subquery

_MOVED_P = 0.001


def derive(
    db: Connection, trial_arms: Relation, arms: Relation, configs: Mapping[str, Config]
) -> tuple[Relation, dict[str, list[Note]]]:
    """`trial_arms` with the derived terms too, and notes for each status of `configs`."""
    notes: dict[str, list[Note]] = {status: [] for status in configs}
    for step in configs["final"].recipe.steps:
        before, (trial_arms, jacobian) = trial_arms, apply_step(db, step, trial_arms, arms)
        for status in () if step.is_ratio else configs:
            notes[status] += _adjustment_notes(db, step, before, trial_arms, jacobian, arms, status)
    for status, config in configs.items():
        notes[status] += _denominator_notes(db, config, trial_arms, arms, status)
    return trial_arms, notes


def apply_step(db: Connection, step: Step, trial_arms: Relation, arms: Relation) -> tuple[Relation, Relation]:
    """`trial_arms` with the outputs of one ratio or adjustment, by the delta method; and their Jacobian."""
    rows = [(term, *parts) for term, parts in step.inputs.items()]
    inputs = materialise(db, inline(rows, term="text", first="text", second="text"))
    parts = subquery("validate/step_inputs", inputs=inputs, trial_arms=trial_arms)
    name = "validate/ratio_jacobian" if step.is_ratio else "validate/adjustment_jacobian"
    jacobian = materialise(db, subquery(name, parts=parts, arms=arms))
    pairs = materialise(db, inline(step.pairs, metric="text", other_metric="text"))
    derived = materialise(
        db, subquery("validate/derived_moments", trial_arms=trial_arms, jacobian=jacobian, pairs=pairs)
    )
    outputs = f"(select term from {inputs})"
    rest = f"from {trial_arms} where metric not in {outputs} and other_metric not in {outputs}"
    return Relation(f"({rest} union all by name from {derived})"), jacobian


def _adjustment_notes(
    db: Connection, step: Step, before: Relation, after: Relation, jacobian: Relation, arms: Relation, status: str
) -> list[Note]:
    """For each metric, the share of its effect's variance that went in a typical trial of this status."""
    variances = """(select trial, metric, sum(covariance / n) as variance from {}
        where other_metric = metric and fault is null group by all)"""
    rows = db.execute(
        f"""select metric, count(*), count(is_adjusted),
            median(nullif(1 - after.variance / before.variance, 'nan')) filter (where is_adjusted)
        from {variances.format(before)} as before join {arms} using (trial)
        left join {variances.format(after)} as after using (trial, metric)
        left join (select distinct trial, term as metric, true as is_adjusted from {jacobian}) using (trial, metric)
        where status = '{status}' and metric in {literals(step.inputs)} group by metric"""
    )
    found, notes = {metric: figures for metric, *figures in rows.fetchall()}, []
    for metric, (_, adjuster) in step.inputs.items():
        trials, adjusted, share = found.get(metric, (0, 0, None))
        code, count = ("not_adjusted", trials) if share is None else ("adjusted", adjusted)
        notes.append(note(code, count, metric, share, adjuster=adjuster, unadjusted=trials - adjusted, status=status))
    return notes


def _denominator_notes(db: Connection, config: Config, trial_arms: Relation, arms: Relation, status: str) -> list[Note]:
    """A note for each ratio whose denominator the trials move, by Cochran's Q test."""
    defined = {name: metric.ratio for name, metric in config.metrics.items() if metric.ratio}
    denominators = {name: defined.get(name, ratio_parts(name))[1] for name in config.analysed}
    rows = db.execute(
        f"""select metric, count(*), sum(z * z), count(*) filter (where abs(z) > 1.96) from (
            select metric, sum(if(side = 'control', -mean, mean)) / sqrt(sum(covariance / n)) as z
            from {trial_arms} join {arms} using (trial)
            where status = '{status}' and other_metric = metric and metric in {literals(denominators.values())}
                and fault is null
            group by metric, trial having count(covariance / n) = 2
        ) where isfinite(z) group by metric"""
    ).fetchall()
    significant = {name: (trials, moved) for name, trials, q, moved in rows if special.chdtrc(trials, q) < _MOVED_P}
    notes = []
    for ratio, name in denominators.items():
        if name in significant:
            trials, moved = significant[name]
            values = {"denominator": name, "trials": trials, "status": status}
            notes.append(note("denominator_moves", moved, ratio, moved / trials, **values))
    return notes

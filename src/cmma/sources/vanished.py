"""Experiments that the last run had and the sources no longer do."""

from collections.abc import Collection, Mapping

from cmma.config import Config, Source
from cmma.store.queries import Connection, Relation, column, literal, literals, materialise, subquery
from cmma.store.shelf import KEPT

# It starts the id of a source of summaries that add up, and so still marks its rows once the source is gone.
ADDITIVE = "additive "


def adds_up(source: Source) -> bool:
    """Whether validation has to pool the source's rows. Unit rows are added up as they are read."""
    return source.rows == "additive" and not (source.traits.has_units or source.traits.gives_effects)


def kept_sources(sources: Collection[Source]) -> dict[str, Source]:
    """Stand-ins for the sources of kept rows, by the id that those carry. They know every source's labels of arms."""
    stand_in = Source(
        kind="arms",
        path=("the warehouse",),
        rows="cumulative",
        control=tuple(dict.fromkeys(label for source in sources for label in source.control)),
        ignore_arms=tuple(label for source in sources for label in source.ignore_arms),
    )
    return {KEPT: stand_in, ADDITIVE + KEPT: stand_in.model_copy(update={"rows": "additive"})}


def experiments_in(db: Connection, *schemas: str) -> list[str]:
    return column(db, " union ".join(f"from {_results(schema, 'experiment')}" for schema in schemas))


def experiments_only_in(db: Connection, schema: str, other: str) -> list[str]:
    """The experiments that one schema has and the other lacks.

    The schemas are `main`, this run, and `previous`.
    """
    return column(db, f"{_results(schema, 'experiment')} except {_results(other, 'experiment')} order by all")


def keep_vanished(db: Connection, config: Config, sources: Mapping[str, Source]) -> list[str]:
    """Bring back what has rotated out of the sources. Returns the experiments whose KPI comes from there."""
    kept, marker = literal(KEPT), literal(ADDITIVE)

    def old(table: str) -> str:
        source = f"if(starts_with(source, {marker}), {marker} || {kept}, {kept})"
        return f"(select * replace ({source} as source) from previous.{table})"

    # An experiment that has lost a part is taken whole from the last run.
    inputs = {"old_arms": old("file_arms"), "old_moments": old("arm_moments"), "kept": kept, "marker": marker}
    shrunk = materialise(db, subquery("extract/shrunk_experiments", **inputs))
    is_part = f"file is null or starts_with(source, {marker})"
    for table in ("arm_moments", "arm_snapshots"):
        db.execute(f"delete from {table} where ({is_part}) and experiment in (from {shrunk})")
    # Earlier snapshots join those that are left, under their source, so that their ages are counted together.
    cumulative = [key for key, own in sources.items() if own.rows != "additive" and own.kind != "assignments"]
    left = f"""(select experiment, metric, arg_min(source, snapshot) as source, min(snapshot) as snapshot
        from {subquery("extract/dated_moments")} where source in {literals(cumulative)} group by experiment, metric)"""
    firsts = materialise(db, Relation(left))
    for table in ("arm_moments", "arm_snapshots"):
        db.execute(
            f"""insert into {table} select old.* replace (firsts.source as source) from previous.{table} as old
            join {firsts} as firsts using (experiment, metric) semi join {firsts} as seconds
                on old.experiment = seconds.experiment and old.other_metric = seconds.metric
            where old.snapshot < firsts.snapshot and not starts_with(old.source, {marker})"""
        )
    fresh = materialise(db, _results("main", "experiment, metric", "metric = other_metric"))
    for table in ("arm_moments", "given_effects", "arm_snapshots"):
        db.execute(
            f"""insert into {table} from {old(table)} as old anti join {fresh} as firsts using (experiment, metric)
            anti join {fresh} as seconds on old.experiment = seconds.experiment and old.other_metric = seconds.metric"""
        )
    # The files that held each arm's units show which labels are one arm's.
    db.execute(
        f"""insert into file_arms select distinct * from {old("file_arms")}
        semi join arm_moments using (source, experiment);
        insert into experiment_facts select * replace ({kept} as source)
        from previous.experiment_facts as old anti join experiment_facts using (experiment, fact)"""
    )
    is_kept = f"ends_with(source, {kept}) and metric = {literal(config.kpi)}"
    return column(db, f"from {_results('main', 'experiment', is_kept)} order by all")


def _results(schema: str, columns: str, condition: str = "true") -> Relation:
    """The distinct values of these columns among a schema's moments and given effects."""
    selects = (
        f"select {columns} from {schema}.{table} where {condition}" for table in ("arm_moments", "given_effects")
    )
    return Relation(f"({' union '.join(selects)})")

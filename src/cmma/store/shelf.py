"""Kept experiments exist nowhere else. Turning `keep_vanished` off shelves them, and only `forget` deletes them."""

from collections.abc import Collection

from cmma.store.queries import Connection, Relation, column, literal, literals, materialise, scalar

# What the source of a kept row ends with.
KEPT = "kept"
_TABLES = ("arm_moments", "given_effects", "arm_snapshots", "experiment_facts", "file_arms", "file_spans")
_HAS_RESULTS = "held_in in ('arm_moments', 'given_effects')"


def shelve(db: Connection) -> None:
    """Put aside all that the last run had, and have every source read afresh."""
    for table in _TABLES:
        db.execute(f"insert into shelved_rows by name select '{table}' as held_in, * from previous.{table}")
    db.execute("truncate previous.source_files")


def unshelve(db: Connection) -> None:
    """Go on from the shelved run, except for the experiments that have grown since."""
    if not scalar(db, "select count(*) from shelved_rows"):
        return
    back = f"""(select experiment from shelved_rows as shelved where {_HAS_RESULTS} group by experiment
        having experiment not in (select experiment from previous.given_effects) and coalesce(max(n), 0) >= (
            select coalesce(max(n), 0) from previous.arm_moments as last where last.experiment = shelved.experiment
        ))"""
    is_back = f"experiment in (from {materialise(db, Relation(back))})"
    for table in _TABLES:
        columns = ", ".join(db.table(table).columns)
        db.execute(
            f"""delete from previous.{table} where {is_back};
            insert into previous.{table} select {columns} from shelved_rows where held_in = '{table}' and {is_back}"""
        )
    db.execute("truncate shelved_rows; truncate previous.source_files")


def only_kept(db: Connection) -> list[str]:
    """The experiments of the attached warehouse that the last weekly run kept, or left on the shelf."""
    results = " union ".join(f"select experiment, source from store.{table}" for table in _TABLES[:2])
    return column(
        db,
        f"""select experiment from ({results}) where ends_with(source, {literal(KEPT)})
        union select experiment from store.shelved_rows where {_HAS_RESULTS}
            and (ends_with(source, {literal(KEPT)}) or experiment not in (select experiment from ({results})))
        order by all""",
    )


def forget(db: Connection, experiments: Collection[str]) -> None:
    """Delete these experiments from the attached warehouse. What the sources have of them is then read again."""
    for table in (*_TABLES, "shelved_rows"):
        db.execute(f"delete from store.{table} where experiment in {literals(experiments)}")
    db.execute("truncate store.source_files")

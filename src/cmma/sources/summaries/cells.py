"""One part of a table of summaries as numbers, with faults that quote the cell at fault."""

from collections.abc import Sequence

import pandas as pd

from cmma.sources.roles import Roles
from cmma.sources.summaries.layout import Part
from cmma.store.queries import Connection, literals
from cmma.tables.cells import bad_cell
from cmma.tables.table import Column, Table

KEYS = ["experiment", "arm", "metric", "other_metric", "snapshot"]


class Cells:
    """`rows` has the rows about `terms`, by their number in the scan: KEYS, `fault`, `detail` and each figure."""

    def __init__(self, db: Connection, table: Table, keys: Roles, part: Part, terms: Sequence[str]) -> None:
        self.db, self.table, self.part = db, table, part
        columns = part.figures | {role: keys[role] for role in ("snapshot",) if role in keys}
        self.rows = db.execute(self._query(keys, columns, terms)).df().set_index("ordinal")
        self.rows = self.rows.assign(fault=None, detail=None).astype({"fault": object, "detail": object})
        for role, column in columns.items():
            self.flag(self.rows.pop(f"bad_{role}"), column)
        if "snapshot" not in columns:
            self.rows["snapshot"] = float("nan")
        if "problem" in keys:
            problems = self.text(keys["problem"], self.rows.index).dropna()
            self.fault(problems.index, "missing_value", table.label + ": " + problems)

    def text(self, column: Column, ordinals: pd.Index) -> pd.Series:
        """The cells as the file has them."""
        self.db.register("wanted_rows", pd.DataFrame({"ordinal": ordinals}))
        numbered = f"select row_number() over () as ordinal, to_name({column.text}) as cell from {self.table.scan}"
        found = self.db.execute(f"from ({numbered}) semi join wanted_rows using (ordinal)").df()
        self.db.unregister("wanted_rows")
        return found.set_index("ordinal")["cell"].astype("str").reindex(ordinals)

    def flag(self, faulty: pd.Series, column: Column, fault: tuple[str, str] | None = None) -> None:
        """Give a fault in this column to the `faulty` rows that have none yet."""
        ordinals = self.rows.index[faulty & self.rows["fault"].isna()]
        if len(ordinals):
            lines, texts = self.table.file_rows(ordinals), self.text(column, ordinals).fillna("")
            found = [bad_cell(self.table, lines[ordinal], column.name, text, fault) for ordinal, text in texts.items()]
            self.fault(ordinals, *map(list, zip(*found, strict=True)))

    def fault(self, ordinals: pd.Index, reason: object, detail: object) -> None:
        self.rows.loc[ordinals, "fault"], self.rows.loc[ordinals, "detail"] = reason, detail

    def _query(self, keys: Roles, columns: Roles, terms: Sequence[str]) -> str:
        table, spellings = self.table, literals(terms)

        def term(column: Column) -> str:
            return f"({spellings})[list_position([to_word(t) for t in {spellings}], to_word({column.as_name}))]"

        first = second = term(self.part.metric)
        if other := keys.get("other_metric"):
            second = f"if({other.as_name} is null, {first}, {term(other)})"
        numbers = {role: table.number(column) for role, column in columns.items()}
        if snapshot := columns.get("snapshot"):
            number = "'nan'::double" if snapshot.is_typed_time else numbers["snapshot"]
            numbers["snapshot"] = f"coalesce(nullif({number}, 'nan'), epoch({table.time(snapshot)}), 'nan')"
        # A NaN in a column of numbers is a missing value, not a cell that can't be read.
        bad = {
            role: "false" if c.is_typed_number and role != "snapshot" else f'coalesce(isnan("{role}"), false)'
            for role, c in columns.items()
        }
        rows = f"""
            select row_number() over () as ordinal, {table.keep or "true"} as is_kept,
                {keys["experiment"].as_name} as experiment,
                {keys["arm"].as_name if "arm" in keys else "'treatment'"} as arm,
                {first} as first_term, {second} as second_term,
                [{", ".join(numbers.values())}]::double[] as numbers
            from {table.scan}"""
        named = ", ".join(f'numbers[{place}] as "{role}"' for place, role in enumerate(columns, 1))
        return f"""
            select ordinal, experiment, arm,
                least(first_term, second_term) as metric, greatest(first_term, second_term) as other_metric,
                {named}, {", ".join(f"{test} as bad_{role}" for role, test in bad.items())}
            from ({rows})
            where is_kept and experiment is not null and arm is not null
                and first_term is not null and second_term is not null
            order by ordinal"""

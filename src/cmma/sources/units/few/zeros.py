"""Skipping the units that are 0 throughout, which add nothing to a sum. Only speed depends on it."""

from collections.abc import Sequence
from dataclasses import replace

from cmma.sources.units.files import UnitFile
from cmma.store.queries import Connection, literal
from cmma.tables.table import Column

_SAMPLE_ROWS = 2000


def without_zeros(db: Connection, files: Sequence[UnitFile]) -> list[UnitFile] | None:
    """The files, which have a row for each unit, with such rows left out; or None if that would not pay."""
    are_alike = len({file.table.decimal for file in files}) == 1
    if not are_alike or not (spellings := _usual_zeros(db, files[0])):
        return None
    return [_without(file, spellings) for file in files]


def _usual_zeros(db: Connection, file: UnitFile) -> dict[str, str] | None:
    """How the file writes each metric's 0, if most of its first rows have just those cells."""
    cells = ", ".join(f"{column.sql} as cell{index}" for index, column in enumerate(file.metrics.values()))
    texts = [Column(metric, f"cell{index}::varchar") for index, metric in enumerate(file.metrics)]
    found = db.execute(
        f"""select {", ".join(text.sql for text in texts)},
            {" and ".join(f"{file.table.number(text)} = 0" for text in texts)}
        from (
            select *, count(*) / sum(count(*)) over () as share
            from (select {cells} from {file.table.relation} limit {_SAMPLE_ROWS}) group by all
        ) where share > 0.5"""
    ).fetchall()
    return next((dict(zip(file.metrics, row, strict=True)) for *row, are_zeros in found if are_zeros), None)


def _without(file: UnitFile, spellings: dict[str, str]) -> UnitFile:
    """Text is compared as it stands, which is far quicker than reading it as a number. Other zeros are summed."""
    tests = [
        f"{file.table.number(cell)} is distinct from 0"
        if cell.is_typed_number
        else f"{cell.text} is distinct from {literal(spellings[metric])}"
        for metric, cell in file.metrics.items()
    ]
    # `or` would spend longer on choosing the rows for each next test than on the tests.
    is_active = " | ".join(f"({test})::utinyint" for test in tests)
    return replace(file, table=file.table.only(f"({is_active}) > 0"))

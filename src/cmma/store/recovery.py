"""A second copy of all that only the warehouse holds, under `recovery/`.

Each run has a folder there with its rows of `runs` and `run_moments`, which is never pruned. The last weekly run also
has the current tables, and so the experiments that `keep_vanished` kept.
"""

import shutil

from cmma.result.model import RunSummary
from cmma.store.output import Output
from cmma.store.queries import Connection, literal
from cmma.store.warehouse import CURRENT_TABLES, RUN_TABLES, SCHEMA_VERSION

CURRENT = "current"
# The file among the current tables that has the number of their format.
FORMAT = "format.txt"


def save(db: Connection, output: Output, summary: RunSummary, schema: str, *, with_current: bool) -> None:
    """Copy one run from the tables under `schema`. Its folder appears whole or not at all."""
    draft = output.staging / f"recovery-{summary.id}"
    (draft / CURRENT if with_current else draft).mkdir(parents=True)
    copies = {table: f"from {schema}.{table} where run_id = {literal(summary.id)}" for table in RUN_TABLES}
    if with_current:
        copies |= {f"{CURRENT}/{table}": f"from {schema}.{table}" for table in CURRENT_TABLES}
        (draft / CURRENT / FORMAT).write_text(str(SCHEMA_VERSION))
    for name, rows in copies.items():
        db.execute(f"copy ({rows}) to {literal(draft / f'{name}.parquet')} (compression zstd)")
    (draft / "summary.json").write_text(summary.model_dump_json(), encoding="utf-8")
    output.place(draft, output.recovery / summary.id)


def drop_outdated(output: Output, run_id: str) -> None:
    for folder in output.recovery.glob(f"*/{CURRENT}"):
        if folder.parent.name != run_id:
            shutil.rmtree(folder)

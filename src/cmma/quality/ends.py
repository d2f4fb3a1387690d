"""Summaries whose snapshots run on after an experiment's end, and the day that each experiment's data reach."""

from itertools import groupby

from cmma.common.limits import AGE_SLACK
from cmma.quality.facts import load_facts
from cmma.result.notices import Note, note
from cmma.sources.snapshots import FIRST_DATE, SECONDS_A_DAY, last_day
from cmma.store.queries import Connection, Relation, inline, materialise, named_rows, query, subquery


def cut_at_ends(db: Connection, metrics: Relation) -> tuple[Relation, Relation, dict[str, int], list[Note]]:
    """The rows of results.sql and of arm_snapshots up to each experiment's end, `Gathered.last_days`, and a note."""
    results, snapshots = subquery("validate/results"), Relation("arm_snapshots")
    rows = named_rows(db, query("validate/snapshot_days", dated=subquery("extract/dated_moments"), metrics=metrics))
    by_experiment = {name: list(own) for name, own in groupby(rows, lambda row: row.experiment)}
    facts = load_facts(db, ["start", "end"], by_experiment)
    reached = dict(
        db.execute("select experiment, max(number) from experiment_facts where fact = 'last_day' group by 1").fetchall()
    )
    cutoffs, later = {}, 0
    for name, own in by_experiment.items():
        start, end = (facts[fact].sole_number(name) for fact in ("start", "end"))
        if is_dated := own[0].snapshot >= FIRST_DATE:
            reached[name] = max(row.snapshot for row in own if row.is_new) // SECONDS_A_DAY
        if end is None or not (is_dated or start is not None):
            continue
        # A plain number is the experiment's day, unless it runs far beyond that.
        last = end // SECONDS_A_DAY - (0 if is_dated or start is None else start // SECONDS_A_DAY - 1)
        if is_dated or own[-1].snapshot <= AGE_SLACK * (last + 1):
            unit, most = SECONDS_A_DAY if is_dated else 1, max(row.metrics for row in own)
            # A metric that comes late is only in the later snapshots.
            cutoff = last_day([row.snapshot // unit for row in own if row.metrics == most], last)
            if after := [row for row in own if row.snapshot // unit > max(cutoff, last)]:
                cutoffs[name], later = after[0].snapshot, later + sum(row.row_count for row in after)
    if not cutoffs:
        return results, snapshots, reached, []
    table = materialise(db, inline(cutoffs.items(), experiment="text", cutoff="double"))
    inputs = {"results": results, "cutoffs": table}
    return (
        subquery("validate/results_until", **inputs),
        Relation(f"""(from arm_snapshots as looks anti join {table} as cut
            on looks.experiment = cut.experiment and looks.snapshot >= cut.cutoff and looks.file is not null)"""),
        reached,
        [note("after_end", later, experiments=list(cutoffs))],
    )

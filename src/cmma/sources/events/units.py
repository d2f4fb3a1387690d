"""The units that the assignments know, and what to say when a log's ids are not theirs."""

from collections.abc import Sequence
from dataclasses import dataclass

from cmma.common.errors import InputError
from cmma.sources.events.staging import FileCells
from cmma.sources.roles import find_roles
from cmma.store.queries import Connection

_SAMPLED_FILES, _SAMPLED_IDS = 12, 1000
_LOOSE = "ltrim(lower(replace({}, '-', '')), '0')"


@dataclass(frozen=True)
class KnownUnits:
    """Two relations of `unit`: `fingerprints` has each fingerprint once, and `ids` the ids themselves, with repeats.

    `shortest` is the length of the shortest id, in bytes.
    """

    fingerprints: str
    ids: str
    shortest: int

    def require_ids_alike(self, db: Connection, files: Sequence[FileCells]) -> None:
        """Stop where a file's ids are those of the assignments, written in another way."""
        files = files[:: -(-len(files) // _SAMPLED_FILES)]
        samples = " union all ".join(
            f"""select distinct {place} as place, unit from (
                select {cells.key(find_roles(cells.table, cells.source)["unit"])} as unit
                from {cells.relation} limit {_SAMPLED_IDS})"""
            for place, cells in enumerate(files)
        )
        mismatched = db.execute(
            f"""select place, count(*), min((theirs, ours)) from (
                select place, samples.unit as theirs,
                    min(units.unit) as ours, bool_or(samples.unit = units.unit) as is_known
                from ({samples}) as samples join {self.ids} as units
                    on {_LOOSE.format("samples.unit")} = {_LOOSE.format("units.unit")}
                group by place, samples.unit
            ) group by place having count_if(not is_known) > count(*) / 2 order by place"""
        ).fetchall()
        if mismatched:
            raise ids_differ(files[mismatched[0][0]].table.label, *mismatched[0][2])


def ids_differ(label: str, theirs: str | None, ours: str | None) -> InputError:
    if theirs is None or ours is None:
        whose = "its" if theirs is None else "the assignments'"
        return InputError(f"{label}: no event belongs to a unit, as {whose} `unit` is empty. Is it the right column?")
    return InputError(
        f'{label}: its units are not those of the assignments. It has ids such as "{theirs}", and they have "{ours}". '
        "Ids are compared as text, so write them alike in both, or map the right column to `unit`."
    )

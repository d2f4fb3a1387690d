"""Units that go by several ids: joining them through an identities source, and noticing where one is needed."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.events.rows import Cells
from cmma.sources.roles import find_roles

# Fewer events than this say little about the share that is known.
_MANY = 20
# How much of a metric's events may be lost, relative to another's, before the report warns and before the run stops.
_SOME, _MOST = 0.2, 0.5


class Matches(NamedTuple):
    """How many events a metric has in its log, and how many of them belong to a known unit."""

    source: Source
    events: int
    known: int

    @property
    def share(self) -> float:
        return self.known / self.events


def identity_rows(cells: Cells, source: Source, keep: str = "1 = 1") -> str:
    """A query for each `unit` and its `other_id`."""
    roles = find_roles(cells.table, source)
    return f"""select {cells.key(roles["unit"])} as unit, {cells.key(roles["alias"])} as other_id
        from {cells.relation} where {keep}"""


def settle_aliases(rows: Sequence[str], label: str, run: Callable[[str], pd.DataFrame]) -> tuple[str, pd.DataFrame]:
    """A query for the `known_id` of each `other_id`, from `identity_rows`, and rows for `read_notes`.

    An alias of several units stays apart, since its events could belong to any of them.
    """
    pairs = f"select unit, other_id from ({' union all '.join(rows)}) as identities where unit <> other_id"
    aliases = f"select other_id, min(unit) as known_id, max(unit) as last_id from ({pairs}) as pairs group by other_id"
    found = run(
        f"""select count(*) as total, sum(case when known_id <> last_id then 1 else 0 end) as affected,
            min(units.unit) as in_both
        from ({aliases}) as aliases
        left join (select distinct unit from ({pairs}) as pairs) as units on aliases.other_id = units.unit"""
    )
    if not found["total"][0]:
        raise InputError(
            f"{label}: no row has both a `unit` and another id as its `alias`. Are those the right columns?"
        )
    if pd.notna(both := found["in_both"][0]):
        raise InputError(
            f'{label}: "{both}" is both a unit and an alias of another unit, so its events could belong to either. '
            "Map each alias straight to its unit, and give ids of different kinds different prefixes."
        )
    notes = found[["affected", "total"]].astype("int64").assign(reason="alias_of_several_units", file=label)
    return f"select other_id, known_id from ({aliases}) as aliases where known_id = last_id", notes


def check_matches(matches: Mapping[str, Matches]) -> pd.DataFrame:
    """Rows for `read_notes`, for metrics whose events match units far less often than those of a commoner metric.

    Many events of unknown units are normal, and more so early in a funnel. Later in it, they are under other ids.
    """
    rows = []
    for name, own in matches.items():
        commoner = {key: other.share for key, other in matches.items() if other.events > own.events >= _MANY}
        rarer = {key: other.share for key, other in matches.items() if own.events >= other.events >= _MANY}
        if own.source.unknown_units or not any((commoner | rarer).values()):
            continue
        best, unknown = max(commoner.values(), default=0), own.events - own.known
        if own.share < (1 - _MOST) * best and best * own.events >= _MANY:
            raise InputError(
                f"{own.source.location}: {unknown:,} of {own.events:,} events for {name} ({1 - own.share:.0%}) match "
                f"no unit, against {1 - best:.0%} of those for {max(commoner, key=commoner.__getitem__)}. If they "
                'carry another id, such as an account\'s, add a source with kind = "identities" and the columns unit '
                'and alias. If those units are in no experiment, set unknown_units = "ignore" on this source.'
            )
        expected = max((1 - _SOME) * best, (1 - _MOST) * max(rarer.values(), default=0))
        if own.share < expected and expected * own.events >= _MANY:
            rows.append(("events_match_few_units", name, unknown, own.events))
    return pd.DataFrame(rows, columns=["reason", "metric", "affected", "total"])

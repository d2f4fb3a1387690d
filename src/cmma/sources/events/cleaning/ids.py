"""Whether a log's ids are those of the assignments, and joining units that go by several ids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.events.rows import RawSource
from cmma.sources.events.shortcuts import parse_once
from cmma.store.queries import query

# A file that writes most ids in another way has more events of unknown units than this share.
_MANY_UNKNOWN = 0.25
_SAMPLED_FILES, _SAMPLED_IDS = 12, 1000
# Fewer events than this say little about the share that is known.
_MANY = 20
# How much of a metric's events may be lost, relative to another's, before the report warns and before the run stops.
_SOME, _MOST = 0.2, 0.5


class Matches(NamedTuple):
    """How many events a metric has in its log, and how many of them belong to no known unit."""

    source: Source
    events: int
    unknown: int

    @property
    def share(self) -> float:
        return 1 - self.unknown / self.events


def read_aliases(sources: Sequence[RawSource]) -> str:
    """A query for the `known_id` of each `other_id` in these identities sources.

    An alias of several units stays apart, since its events could belong to any of them.
    """
    backend, label, rows = sources[0].backend, ", ".join(raw.store.source.location for raw in sources), []
    for scan in (scan for raw in sources for scan in raw.scans):
        unit, alias = (scan.table.key(scan.roles[role]) for role in ("unit", "alias"))
        rows.append(parse_once(backend, scan, f"select {unit} as unit, {alias} as other_id from {scan.table.relation}"))
    pairs = f"select unit, other_id from ({' union all '.join(rows)}) as identities where unit <> other_id"
    aliases = f"select other_id, min(unit) as known_id, max(unit) as last_id from ({pairs}) as pairs group by other_id"
    total, shared, both = backend.run(
        f"""select count(*) as total, sum(case when known_id <> last_id then 1 else 0 end) as affected,
            min(units.unit) as in_both
        from ({aliases}) as aliases
        left join (select distinct unit from ({pairs}) as pairs) as units on aliases.other_id = units.unit"""
    ).iloc[0]
    if not total:
        raise InputError(
            f"{label}: no row has both a `unit` and another id as its `alias`. Are those the right columns?"
        )
    if pd.notna(both):
        raise InputError(
            f'{label}: "{both}" is both a unit and an alias of another unit, so its events could belong to either. '
            "Map each alias straight to its unit, and give ids of different kinds different prefixes."
        )
    sources[0].store.note("alias_of_several_units", shared, total, file=label)
    sole = backend.stage(f"select other_id, known_id from ({aliases}) as aliases where known_id = last_id")
    return f"select * from {sole.relation}"


def require_known_units(raw: RawSource, census: pd.DataFrame, known: str) -> None:
    """Stop where a file writes the `known` ids in another way, or where the whole log has none of them."""

    def ids(file_id: int) -> str:
        table, unit = raw.files[file_id].table, raw.files[file_id].roles["unit"]
        return f"select {file_id} as file_id, {table.key(unit)} as unit from {table.relation}"

    totals = census.groupby("file_id")[["unknown", "row_count"]].sum()
    if odd := list(totals.index[totals["unknown"] > _MANY_UNKNOWN * totals["row_count"]]):
        sampled = odd[:: -(-len(odd) // _SAMPLED_FILES)]
        samples = (f"select distinct * from ({ids(file_id)} limit {_SAMPLED_IDS}) as cells" for file_id in sampled)
        found = raw.backend.run(query("events/mismatched_ids", samples=" union all ".join(samples), units=known))
        for file_id, theirs, ours in found.to_numpy():
            raise _ids_differ(raw.files[file_id].table.label, theirs, ours)
    if totals["unknown"].sum() == totals["row_count"].sum():
        examples = (raw.backend.run(f"select min(unit) as unit from ({sql}) as ids") for sql in (ids(0), known))
        raise _ids_differ(raw.store.source.location, *(example["unit"][0] for example in examples))


def _ids_differ(label: str, theirs: str | None, ours: str | None) -> InputError:
    if pd.isna(theirs) or pd.isna(ours):
        whose = "its" if pd.isna(theirs) else "the assignments'"
        return InputError(f"{label}: no event belongs to a unit, as {whose} `unit` is empty. Is it the right column?")
    return InputError(
        f'{label}: its units are not those of the assignments. It has ids such as "{theirs}", and they have "{ours}". '
        "Ids are compared as text, so write them alike in both, or map the right column to `unit`."
    )


def check_matches(store: SourceStore, matches: Mapping[str, Matches]) -> None:
    """Note the metrics whose events match units far less often than those of a commoner metric.

    Many events of unknown units are normal, and more so early in a funnel. Later in it, they are under other ids.
    """
    for name, own in matches.items():
        commoner = {key: other.share for key, other in matches.items() if other.events > own.events >= _MANY}
        rarer = {key: other.share for key, other in matches.items() if own.events >= other.events >= _MANY}
        if own.source.unknown_units or not any((commoner | rarer).values()):
            continue
        best, unknown = max(commoner.values(), default=0), own.unknown
        if own.share < (1 - _MOST) * best and best * own.events >= _MANY:
            raise InputError(
                f"{own.source.location}: {unknown:,} of {own.events:,} events for {name} ({1 - own.share:.0%}) match "
                f"no unit, against {1 - best:.0%} of those for {max(commoner, key=commoner.__getitem__)}. If they "
                'carry another id, such as an account\'s, add a source with kind = "identities" and the columns unit '
                'and alias. If those units are in no experiment, set unknown_units = "ignore" on this source.'
            )
        expected = max((1 - _SOME) * best, (1 - _MOST) * max(rarer.values(), default=0))
        if own.share < expected and expected * own.events >= _MANY:
            store.note("events_match_few_units", unknown, own.events, metric=name)

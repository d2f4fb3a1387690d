"""The metrics that one table of a known source has, for patterns to choose among."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cmma.config import Config, Source
from cmma.config.references import is_pattern, matching
from cmma.sources.extracted import ExtractedRows
from cmma.sources.names import meaning, stem_key
from cmma.sources.patterns.metrics import named_in_rows, vendor_metric, why_no_metric, wide_parts
from cmma.sources.patterns.sample import Sample
from cmma.sources.roles import Roles, find_columns, find_roles
from cmma.sources.selection import where_columns
from cmma.sources.summaries.layout import wide_columns
from cmma.sources.units.layout import unit_layout
from cmma.store.queries import Connection
from cmma.tables.table import Column, Table

# Gives a table's first rows, or the first in which a column is filled.
Sampler = Callable[[Column | None], Sample]
_KEYS = ("experiment", "arm", "other_metric", "snapshot")


@dataclass
class MetricFinder:
    """For one source. Its files are alike, so a column of unit rows is judged once, in `is_metric`."""

    db: Connection
    source: Source
    config: Config
    is_metric: dict[str, bool] = field(default_factory=dict)

    def in_table(self, table: Table) -> ExtractedRows:
        """Rows that offer the metrics, and note the columns that a pattern matches and that are none."""
        if name := self.metric_column(table):
            return ExtractedRows(named_in_rows(self.db, table, name))
        if self.source.traits.is_summary:
            return self._in_wide_summaries(table)

        def sample(filled: Column | None) -> Sample:
            return Sample(self.db, table.only(f"not is_missing({filled.text})") if filled else table)

        return self.in_unit_columns(table, sample)

    def metric_column(self, table: Table) -> str | None:
        """SQL for the name of each row's metric, unless the table is wide."""
        source = self.source
        if source.traits.is_vendor:
            return vendor_metric(table, source.kind, self.config.recipe.metrics)
        roles = find_roles(table, source) if source.traits.is_summary else unit_layout(table, source, self.config).roles
        return roles["metric"].as_name if "metric" in roles else None

    def in_unit_columns(self, table: Table, sampler: Sampler) -> ExtractedRows:
        roles = unit_layout(table, self.source, self.config).roles
        named = find_columns(table, self.source, self.config.recipe.metrics)
        mapped = find_columns(table, self.source, self._mapped)
        names = {column: name for name, column in (mapped | named).items()}
        times = find_columns(table, self.source, ["snapshot"])
        free = [column for column in self._free(table, roles | times) if column not in named.values()]
        if new := [column for column in free if column.name not in self.is_metric]:
            first_rows = sampler(None)
            for column in new:
                if _is_filled(sample := first_rows, column) or _is_filled(sample := sampler(column), column):
                    self.is_metric[column.name] = self._holds_a_metric(sample, column)
        metrics = [names.get(column, column.name.strip()) for column in free if self.is_metric.get(column.name)]
        return self._offer([*named, *metrics], [column for column in free if not self.is_metric.get(column.name)])

    def _holds_a_metric(self, sample: Sample, column: Column) -> bool:
        sampled = _in_sample(sample, column)
        if why_no_metric(sample, sampled, find_roles(sample.table, self.source)):
            return False
        # In a file of one experiment, what describes it has one value. So has a rare metric, but that value is 0.
        numbers = sample.numbers(sampled)
        return numbers is not None and not (numbers.count() > 50 and numbers.min() == numbers.max() != 0)

    def _in_wide_summaries(self, table: Table) -> ExtractedRows:
        source, kind, sample = self.source, self.source.traits, Sample(self.db, table)
        roles = find_roles(table, source)
        free = self._free(table, {role: roles[role] for role in _KEYS if role in roles})
        counts = {role: column for role, column in roles.items() if role in kind.counts}
        parts = wide_parts(sample, source.kind, free, counts, is_sure=True)
        # A metric goes by the config's name for it. A pattern is such a name only if a header spells it out.
        stems = {
            name: source.columns.get(name, name)
            for name in (*self._mapped, *self.config.recipe.metrics)
            if not is_pattern(name) or any(name.lower() in column.name.lower() for column in free)
        }
        named = {name: its_columns for name, stem in stems.items() if (its_columns := wide_columns(kind, stem, free))}
        keys = {stem_key(stems[name]) for name in named}
        metrics = [*named, *(stem for stem in parts if stem_key(stem) not in keys)]
        used = {column.sql for stem in parts for column in wide_columns(kind, stem, free)}
        used |= {column.sql for columns in (*named.values(), counts.values()) for column in columns}
        rest = [c for c in free if c.sql not in used and not meaning(c.name, (*kind.figures, "n"))]
        # Where the KPI's effect has the KPI's bare name, other bare numbers are effects too.
        if kind.gives_effects and any(not column.name for column in named.get(self.config.kpi, ())):
            bare = [c for c in rest if sample.is_amount(c)]
            metrics += [column.name.strip() for column in bare]
            rest = [column for column in rest if column not in bare]
        return self._offer(metrics, rest)

    @property
    def _mapped(self) -> list[str]:
        return self.config.mapped_metrics(self.source)

    def _free(self, table: Table, roles: Roles) -> list[Column]:
        """The columns that play no role, describe no experiment and select no rows."""
        described = find_columns(table, self.source, self.config.descriptors)
        taken = {*roles.values(), *described.values(), *where_columns(table, self.source.where).values()}
        return [column for column in table.columns if column not in taken and column.name.strip()]

    def _offer(self, metrics: Sequence[str], others: Sequence[Column]) -> ExtractedRows:
        extracted, names = ExtractedRows(list(metrics)), [column.name.strip() for column in others]
        for name in sorted({name for pattern in self.config.patterns for name in matching(pattern, names)}):
            extracted.note("not_a_metric", 1, metric=name)
        return extracted


def _in_sample(sample: Sample, column: Column) -> Column:
    """A database's sample is a table of its own, with the same headers."""
    return next(sampled for sampled in sample.table.columns if sampled.name == column.name)


def _is_filled(sample: Sample, column: Column) -> bool:
    return sample.is_filled(_in_sample(sample, column))

"""From the patterns among a config's candidates to the names of the metrics that its sources have."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cmma.common.errors import InputError, PassingError
from cmma.common.text import name_key, quoted
from cmma.config import Config
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.context import Hooks, read_table
from cmma.sources.events.searches import MEASURES
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.patterns.offered import MetricFinder
from cmma.sources.patterns.sample import SAMPLED_ROWS, Sample
from cmma.sources.selection import where_kept
from cmma.sources.units.layout import unit_layout
from cmma.store.queries import Resources, connect
from cmma.store.warehouse import create_workspace
from cmma.tables.delimited import write_table
from cmma.tables.files import SourceFile
from cmma.tables.table import Column
from cmma.tables.workbook import cell_text


def name_candidates(extractor: Extractor) -> Config:
    """The config with names in place of its patterns."""
    config = extractor.config
    if not config.needs_metrics:
        return config
    offers = [list(MEASURES)] if config.sources_of("searches") else []
    for number, source in enumerate(config.sources):
        if source.traits.is_vendor or "metric" in source.traits.roles:
            identity = source_id(source, config, ["metrics", number, config.recipe.metrics, config.descriptors])
            offers += _offers(extractor, SourceStore(extractor.db, source, config, identity))
    return config.with_metrics(_one_spelling_each(offers, config))


def with_named_candidates(config: Config) -> Config:
    """The same outside a run, for the query that `cmma sql` prints."""
    with tempfile.TemporaryDirectory() as scratch, connect(resources := Resources(config.engine, Path(scratch))) as db:
        create_workspace(db)
        try:
            return name_candidates(Extractor(db, config, resources, Hooks()))
        except (InputError, PassingError) as error:
            raise InputError(
                f"{error} The query needs the metrics that {quoted(config.patterns)} matches. If cmma can't read the "
                "source, name the candidates in full, and map a name that holds a * under `columns`."
            ) from None


def _offers(extractor: Extractor, store: SourceStore) -> Iterable[list[str]]:
    """The metrics of each file, under the config's names. A file is looked at again only once it has changed."""
    db, config, resources, source = extractor.db, extractor.config, extractor.resources, store.source
    finder = MetricFinder(db, source, config)
    if source.in_database and source.traits.has_units:
        store.add(_in_database(finder, extractor), SourceFile(source.location, resources.scratch, ""))
    else:
        store.carry_files(reusable := store.reusable(extractor.files(source)))
        for file in (file for file in extractor.files(source) if file.label not in reusable):
            # What else reading notes is left to extraction, which would count it a second time.
            offer, _ = read_table(db, file, source, config, resources, lambda t: (finder.in_table(t), ExtractedRows()))
            store.add(offer or ExtractedRows(), file)
    store.close()
    return store.offers.values()


def _in_database(finder: MetricFinder, extractor: Extractor) -> ExtractedRows:
    """Unit rows stay where they are: only the names of a long table's metrics leave it, or a wide one's first rows."""
    source = finder.source
    with extractor.remote(source) as remote:
        table = where_kept(remote.open(source), source.where)

        def sample(filled: Column | None) -> Sample:
            condition = f"where {table.name(filled)} is not null" if filled else ""
            sampled = remote.rows(f"select * from {table.relation} {condition} limit {SAMPLED_ROWS}")
            texts = ([cell_text(value) for value in row] for row in sampled)
            return Sample(finder.db, write_table(texts, source.location, extractor.resources.scratch))

        if metric := unit_layout(table, source, finder.config).roles.get("metric"):
            names = remote.run(f"select distinct {table.name(metric)} as metric from {table.relation}")["metric"]
            return ExtractedRows(names.dropna().tolist())
        return finder.in_unit_columns(table, sample)


def _one_spelling_each(offers: Sequence[Sequence[str]], config: Config) -> Iterator[str]:
    """The config's spelling, or else the first in order. Gaps tell names apart only where one file has both."""
    keys = (Counter(map(name_key, {name.lower() for name in names})) for names in offers)
    alike = {key for counts in keys for key, times in counts.items() if times > 1}

    def key(name: str) -> str:
        return name.lower() if name_key(name) in alike else name_key(name)

    spellings = {key(name): name for name in sorted({name for names in offers for name in names}, reverse=True)}
    configured = {key(name): name for name in (*config.metrics, *config.recipe.names, *config.descriptors)}
    return (configured.get(name_id, name) for name_id, name in spellings.items())

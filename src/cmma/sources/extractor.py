"""What the readers of one extraction share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

from cmma.config import Config, Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.context import Hooks
from cmma.sources.summaries import growthbook_api
from cmma.store.queries import Connection, Resources
from cmma.tables.database import open_database, select_all
from cmma.tables.delimited import write_table
from cmma.tables.files import SourceFile, list_files
from cmma.tables.formats import frame_to_file
from cmma.tables.workbook import cell_text

if TYPE_CHECKING:
    from cmma.tables.remote import Remote


class Extractor:
    """Lists each source's files, and keeps the stores that their rows go into."""

    def __init__(self, db: Connection, config: Config, resources: Resources, hooks: Hooks) -> None:
        self.db, self.config, self.resources, self.hooks = db, config, resources, hooks
        self.stores: dict[str, SourceStore] = {}
        self.passed_over: list[str] = []
        self._listed: dict[int, list[SourceFile]] = {}

    def files(self, source: Source) -> list[SourceFile]:
        """The source's files. They are listed once, so that a database is asked once."""
        if id(source) not in self._listed and source.is_files:
            self._listed[id(source)], passed_over = list_files(source, self.config)
            self.passed_over += passed_over
        elif id(source) not in self._listed:
            self._listed[id(source)] = [SourceFile(source.location, self._saved(source), uuid4().hex)]
        return self._listed[id(source)]

    @contextmanager
    def remote(self, source: Source) -> Iterator["Remote"]:
        """The back end of the database that holds this source."""
        from cmma.tables.remote import Remote  # loads sqlglot

        with open_database(source, self.config, self.hooks.read_secret) as database:
            yield Remote(database)

    def _saved(self, source: Source) -> Path:
        """A DataFrame, or an API's or a database's answer, as a scratch file."""
        if source.data is not None:
            return frame_to_file(self.db, source.data, source.location, self.resources.scratch)
        if source.api:
            return growthbook_api.download(source, self.resources.scratch)
        with open_database(source, self.config, self.hooks.read_secret) as database:
            rows = ([cell_text(value) for value in row] for row in database.rows(select_all(source)))
            return write_table(rows, source.location, self.resources.scratch).path

    def new_store(self, source: Source, extra: object = None) -> SourceStore:
        identity = source_id(source, self.config, extra)
        while identity in self.stores:  # sources that differ only in `control` or `data`
            identity += "+"
        self.stores[identity] = SourceStore(self.db, source, self.config, identity)
        return self.stores[identity]

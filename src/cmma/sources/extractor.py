"""What the readers of one extraction share."""

from pathlib import Path
from uuid import uuid4

import pandas as pd

from cmma.config import Config, Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.context import Hooks
from cmma.sources.summaries import growthbook_api
from cmma.store.queries import Connection, Resources, append
from cmma.tables.database import open_database, select_all
from cmma.tables.delimited import write_table
from cmma.tables.files import SourceFile, list_files
from cmma.tables.formats import frame_to_file
from cmma.tables.workbook import cell_text


class Extractor:
    """Lists each source's files, and keeps the stores that their rows go into."""

    def __init__(self, db: Connection, config: Config, resources: Resources, hooks: Hooks) -> None:
        self.db, self.config, self.resources, self.hooks = db, config, resources, hooks
        self.stores: dict[str, SourceStore] = {}
        self.files_read: dict[str, int] = {}
        self.read_as_one: dict[str, int] = {}
        self.listed: dict[int, list[SourceFile]] = {}
        # A search log serves the unit rows if there are any, and else the assignments.
        self.has_units = bool(config.sources_of("units"))

    def files(self, source: Source) -> list[SourceFile]:
        """The source's files. They are listed once, so that a database is asked once."""
        if id(source) not in self.listed and source.is_files:
            self.listed[id(source)], passed_over = list_files(source, self.config)
            rows = pd.DataFrame({"file": passed_over}).assign(reason="file_passed_over", affected=1, total=0)
            append(self.db, "read_notes", rows)
        elif id(source) not in self.listed:
            self.listed[id(source)] = [SourceFile(source.location, self._saved(source), uuid4().hex)]
        return self.listed[id(source)]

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
        self.files_read[identity] = 0
        return self.stores[identity]

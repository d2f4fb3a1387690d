"""What the readers of one extraction share."""

import pandas as pd

from cmma.config import Config, Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.context import Hooks, source_files
from cmma.store.queries import Connection, Resources, append
from cmma.tables.files import SourceFile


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
        if id(source) not in self.listed:
            listed = source_files(self.db, source, self.config, self.resources, self.hooks)
            rows = pd.DataFrame({"file": listed.passed_over}).assign(reason="file_passed_over", affected=1, total=0)
            append(self.db, "read_notes", rows)
            self.listed[id(source)] = listed.files
        return self.listed[id(source)]

    def new_store(self, source: Source, extra: object = None) -> SourceStore:
        identity = source_id(source, self.config, extra)
        while identity in self.stores:  # sources that differ only in `control` or `data`
            identity += "+"
        self.stores[identity] = SourceStore(self.db, source, self.config, identity)
        self.files_read[identity] = 0
        return self.stores[identity]

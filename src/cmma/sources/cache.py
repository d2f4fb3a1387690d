"""Carrying over what the last run read, where neither the file nor the settings have changed."""

import hashlib
import json
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import name_key
from cmma.common.version import __version__
from cmma.config import Config, Source
from cmma.sources.extracted import ExtractedRows
from cmma.sources.names import stem_key, stems_of
from cmma.sources.vanished import ADDITIVE, adds_up
from cmma.store.queries import Connection, append, literal, literals, scalar
from cmma.store.warehouse import ROW_TABLES
from cmma.tables.files import SourceFile
from cmma.tables.table import grouped

_MOST_HELD = 500_000


def source_id(source: Source, config: Config, extra: object = None) -> str:
    """A digest of the settings that change how a file is read.

    In summaries, labels of arms are applied later, at validation.
    """
    ignored = {"exclude"}
    if not source.traits.has_units:
        ignored |= {"ignore_arms"} if source.traits.gives_effects else {"ignore_arms", "control"}
    settings = [__version__, source.model_dump(mode="json", exclude=ignored), extra]
    # A file offers a path into its nested cells only if that was asked for.
    settings += sorted(name for name in (*config.recipe.metrics, *config.descriptors) if "." in name)
    if source.kind == "units":
        caps = {metric: cap.model_dump() for metric, cap in config.caps.items()}
        # Which units are dropped depends on all the metrics.
        settings += [caps, sorted(config.recipe.metrics) if source.empty_cells == "drop" else None]
        settings.append(sorted(config.recipe.adjusters))
    if source.traits.is_vendor:  # the config decides which of its names a metric goes by
        settings.append(sorted(config.recipe.metrics))
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
    return ADDITIVE + digest if adds_up(source) else digest


def offered(names: Iterable[str], offers: Iterable[str], source: Source) -> list[str]:
    """Those of `names` that are among a file's columns and metrics."""
    keys = {name_key(offer) for offer in offers}
    return [name for name in names if name_key(source.columns.get(name, name)) in keys]


def _stamp(file: SourceFile) -> str:
    """The file's stamp with what can change with the other files: its experiment's name, and its table's columns."""
    return f"{file.stamp}:{file.name}:{file.schema}"


class SourceStore:
    """One source's rows in the workspace, and those that the last run left under `previous`."""

    def __init__(self, db: Connection, source: Source, config: Config, identity: str) -> None:
        self.db, self.source, self.config, self.id = db, source, config, identity
        self.files_read = 0
        self._records: dict[str, tuple[str, list[str]]] = {}
        self._frames: dict[str, list[pd.DataFrame]] = {}
        self._single_rows: dict[tuple[str, ...], list[dict[str, object]]] = {}
        self._why_empty: str | None = None

    @property
    def offers(self) -> dict[str, list[str]]:
        return {label: offers for label, (_, offers) in self._records.items()}

    def reusable(self, files: Sequence[SourceFile]) -> set[str]:
        """The files that are as they were, and from which everything now needed was taken."""
        stamps = {file.label: _stamp(file) for file in files}
        rows = self.db.execute(
            "select file, stamp, offers, taken from previous.source_files where source = ?", [self.id]
        ).fetchall()
        needs = {offers: self._needs(offers) for offers in {tuple(row[2]) for row in rows}}
        for label, stamp, offers, taken in rows:
            if offers and stamps.get(label) == stamp and needs[tuple(offers)] <= set(taken):
                self._records[label] = (stamp, offers)
        return set(self._records)

    def carry_files(self, labels: Collection[str]) -> None:
        if labels:
            self._carry(f"file in (select unnest({literals(labels)}))")

    def carry_experiments(self, experiments: Collection[str]) -> None:
        if experiments:
            self._carry(f"file is null and experiment in (select unnest({literals(experiments)}))")

    @property
    def was_read(self) -> bool:
        """Whether the last run had a source with this id."""
        return bool(scalar(self.db, f"select count(*) from previous.source_files where source = {literal(self.id)}"))

    def carry_all(self) -> None:
        rows = self.db.execute("select file, stamp, offers from previous.source_files where source = ?", [self.id])
        self._records = {label: (stamp, offers) for label, stamp, offers in rows.fetchall()}
        self._carry("true")

    def add(self, extracted: ExtractedRows, file: SourceFile | None = None) -> None:
        if file:
            self._records[file.label] = (_stamp(file), extracted.offers)
            self._why_empty = self._why_empty or extracted.why_empty
        origin = {"source": self.id, "file": file.label if file else None}
        for table, frames in extracted.rows.items():
            self._frames.setdefault(table, []).extend(frame.assign(**origin) for frame in frames)
        for table, records in extracted.single_rows.items():
            for record in records:
                self._single_rows.setdefault((table, *record), []).append(record | origin)

    def add_rows(self, table: str, rows: pd.DataFrame) -> None:
        """Rows that name their own file, if they belong to one."""
        self._frames.setdefault(table, []).append(rows.assign(source=self.id))

    def note(self, reason: str, affected: float, total: float = 0, **cells: str) -> None:
        """`cells` are other columns of `read_notes`."""
        if affected:
            record = {"source": self.id, "reason": reason, "affected": int(affected), "total": int(total), **cells}
            self._single_rows.setdefault(("read_notes", *record), []).append(record)

    def flush_if_large(self) -> None:
        """The workspace can spill to disk, and frames can't."""
        if sum(len(frame) for frames in self._frames.values() for frame in frames) > _MOST_HELD:
            self.flush()

    def flush(self) -> None:
        if self._why_empty and not any(self.offers.values()):
            raise InputError(self._why_empty)
        for (table, *_), records in self._single_rows.items():
            self._frames.setdefault(table, []).append(pd.DataFrame(records))
        for table, frames in self._frames.items():
            # Frames with other columns stay apart, so that a gap does not turn large whole numbers into fractions.
            for some in grouped(frames, tuple):
                append(self.db, table, pd.concat(some, ignore_index=True))
        self._frames, self._single_rows = {}, {}

    def close(self) -> None:
        self.flush()
        needs = {offers: sorted(self._needs(offers)) for offers in set(map(tuple, self.offers.values()))}
        records = [(self.id, label, *record, needs[tuple(record[1])]) for label, record in self._records.items()]
        append(
            self.db,
            "source_files",
            pd.DataFrame(records, columns=["source", "file", "stamp", "offers", "taken"]),
        )

    def _carry(self, condition: str) -> None:
        for table in ROW_TABLES:
            self.db.execute(
                f"insert into {table} from previous.{table} where source = {literal(self.id)} and {condition}"
            )

    def _needs(self, offers: Sequence[str]) -> set[str]:
        """What the config asks of a file with these columns and metrics."""
        config, source = self.config, self.source
        needs = {json.dumps([name]) for name in offered(config.descriptors, offers, source)}
        if source.kind == "units":
            metrics = offered(config.recipe.metrics, offers, source)
            pairs = config.recipe.pairs
            return needs | {
                json.dumps(both) for both in pairs if all(config.recipe.terms[t][0] in metrics for t in both)
            }
        if not (source.traits.figures or source.traits.is_vendor):
            return needs
        # A wide file names a metric as part of a header, such as gmv_mean.
        wanted = {*offered(config.recipe.terms, offers, source)}
        stems = {stem for offer in offers for stem, rest in stems_of(offer).items() if rest}
        wanted |= {metric for metric in config.recipe.metrics if stem_key(source.columns.get(metric, metric)) in stems}
        return needs | {json.dumps([term, term]) for term in wanted}

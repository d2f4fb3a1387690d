"""Lake tables, whose folders also hold files that are no longer part of them. A Delta table's log says which are."""

import glob
import json
import os
import posixpath
import re
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config.sections import is_bucket
from cmma.tables.buckets import download, list_objects, names_in

Schema = tuple[str, ...]
LOG = "_delta_log"
# The first two matter only once they are used. The others leave the rows as plain Parquet.
_KNOWN_FEATURES = {
    "deletionVectors",
    "columnMapping",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_OTHERWISE = "export its rows to Parquet, or read it through a database, with `url_env` and `table`."
# A Delta table may keep Iceberg's metadata too, so it comes first.
_MARKERS = {"Delta": (LOG, ""), "Hudi": (".hoodie", ""), "Iceberg": ("metadata", ".metadata.json")}


def without_stale_files(
    labels: Sequence[str], unwanted: Collection[str], pattern: str, folder: Path
) -> dict[str, Schema]:
    """A pattern's wanted files that no lake table has removed, each with its table's columns if it is in one.

    A file that is named in full is read as it is.
    """
    whole = _absolute(pattern, folder)
    paths = {label: _absolute(label, folder) for label in labels if label not in unwanted}
    if list(paths.values()) == [whole]:
        return dict.fromkeys(paths, ())

    with_logs = {label.partition(f"/{LOG}/")[0] for label in labels if f"/{LOG}/" in label}

    @cache
    def table_at(place: str) -> tuple[str, str] | None:
        """The format and the root of the table that a folder is, or lies in."""
        # In a bucket each look is a request, so one partition of many is not taken for a table of its own.
        is_partition = is_bucket(place) and "=" in posixpath.basename(place) and place not in with_logs
        for name, (marker, sign) in () if is_partition else _MARKERS.items():
            if any(sign in entry for entry in _names_in(posixpath.join(place, marker))):
                return name, place
        parent = posixpath.dirname(place)
        return table_at(parent) if parent != place and not parent.endswith(":") else None

    tables = {path: table_at(posixpath.dirname(path)) for path in paths.values() if _may_be_a_tables(path)}
    current: dict[str, Schema] = {}
    for name, root in sorted(set(filter(None, tables.values()))):
        if name != "Delta":
            raise InputError(
                f"{pattern}: {posixpath.basename(root)} is an Apache {name} table, whose folder also holds rows that "
                "were replaced or deleted. Export its current rows to Parquet, or read it through a database, with "
                "`url_env` and `table`."
            )
        current |= {posixpath.join(root, file): schema for file, schema in _current_files(root, pattern).items()}
    _require_listed(current.keys() - {_absolute(label, folder) for label in labels}, whole, pattern)
    kept = {label: current.get(path, ()) for label, path in paths.items() if not tables.get(path) or path in current}
    if paths and not kept:
        raise InputError(f"{pattern}: none of these files is part of its Delta table any more.")
    return kept


def _require_listed(unlisted: set[str], whole: str, pattern: str) -> None:
    from fsspec.utils import glob_translate

    is_glob = glob.has_magic(pattern)
    covers = re.compile(glob_translate(whole) if is_glob else re.escape(whole.rstrip("/")) + "/").match
    if missing := sorted(filter(covers, unlisted)):
        raise InputError(
            f"{pattern}: the Delta log names {posixpath.basename(missing[0])}, which was not found. If the "
            "table was being written, run again. If this is a copy, copy the whole folder."
        )


def _may_be_a_tables(path: str) -> bool:
    return path.endswith(".parquet") or f"/{LOG}/" in path or ".metadata.json" in path


def _absolute(label: str, folder: Path) -> str:
    return (
        label if is_bucket(label) else Path(os.path.normpath(folder.absolute() / Path(label).expanduser())).as_posix()
    )


def _names_in(place: str) -> list[str]:
    if is_bucket(place):
        return names_in(place)
    try:
        return [entry.name for entry in Path(place).iterdir()]
    except OSError:
        return []


def _current_files(root: str, label: str) -> dict[str, Schema]:
    """Paths from the table's root. Raises InputError unless those files, read as they are, give the table's rows."""
    if not is_bucket(root):
        return _files_in_log(Path(root), label)
    with TemporaryDirectory() as copy:
        _download_log(root, Path(copy))
        return _files_in_log(Path(copy), label)


def _download_log(root: str, copy: Path) -> None:
    """Copy the log from its last checkpoint on, so that `deltalake` needs no credentials of its own."""
    stamps = list_objects(f"{root}/{LOG}")

    def fetch(label: str) -> Path:
        target = copy / label.removeprefix(f"{root}/")
        target.parent.mkdir(parents=True, exist_ok=True)
        download(label, stamps[label], target)
        return target

    pointer = f"{root}/{LOG}/_last_checkpoint"
    first = json.loads(fetch(pointer).read_bytes())["version"] if pointer in stamps else 0
    for label in stamps.keys() - {pointer}:
        version = posixpath.basename(label).partition(".")[0]
        if "/_sidecars/" in label or (version.isdecimal() and int(version) >= first):
            fetch(label)


def _files_in_log(root: Path, label: str) -> dict[str, Schema]:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(f'{label}: this is a Delta table, which needs an extra: pip install ".[delta]".') from None
    try:
        table = DeltaTable(root)
        _require_plain_columns(table, label)
        actions = table.get_add_actions(flatten=False)
        partitions = table.metadata().partition_columns
    except (DeltaError, OSError) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"{label}: its Delta log can't be read ({cause}). Copy it again, or {_OTHERWISE}") from None
    if "deletion_vector" in actions.column_names and any(actions.column("deletion_vector").to_pylist()):
        raise InputError(
            f"{label}: this Delta table has deletion vectors, so its files hold rows that were deleted. Run "
            f"REORG TABLE … APPLY (PURGE) on it, or {_OTHERWISE}"
        )
    files = [unquote(path) for path in actions.column("path").to_pylist()]
    for file in files:
        if ":/" in file or file.startswith("/"):
            raise InputError(f"{label}: this Delta table is a shallow clone. Read the original, or {_OTHERWISE}")
        folders = {unquote(part.partition("=")[0]) for part in file.split("/")[:-1]}
        if unnamed := [name for name in partitions if name not in folders]:
            raise InputError(
                f"{label}: this Delta table is partitioned by {listing(unnamed)}, which its folders don't name. "
                f"Turn off delta.randomizeFilePrefixes and rewrite it, or {_OTHERWISE}"
            )
    return dict.fromkeys(files, tuple(field.name for field in table.schema().fields))


def _require_plain_columns(table: Any, label: str) -> None:
    if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
        raise InputError(
            f"{label}: this Delta table uses column mapping, so its files have other names for its columns. "
            f"To use it, {_OTHERWISE}"
        )
    if unknown := sorted(set(table.protocol().reader_features or ()) - _KNOWN_FEATURES):
        raise InputError(
            f"{label}: this Delta table uses {listing(unknown)}, which cmma can't read. To use it, {_OTHERWISE}"
        )

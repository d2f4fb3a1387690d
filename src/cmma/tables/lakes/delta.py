"""The files that make up a Delta table now, as its log says."""

import json
import posixpath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config.sections import is_bucket
from cmma.tables.buckets import download, list_objects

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


def current_files(root: str, label: str) -> list[str]:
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


def _files_in_log(root: Path, label: str) -> list[str]:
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
    return files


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

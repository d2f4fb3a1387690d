"""Noticing that files lie in a lake table, and keeping only those that are part of it now."""

import glob
import os
import posixpath
import re
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path

from cmma.common.errors import InputError
from cmma.config.sections import is_bucket
from cmma.tables.buckets import names_in
from cmma.tables.lakes.delta import LOG, current_files

# A Delta table may keep Iceberg's metadata too, so it comes first.
_MARKERS = {"Delta": (LOG, ""), "Hudi": (".hoodie", ""), "Iceberg": ("metadata", ".metadata.json")}


def without_stale_files(labels: Sequence[str], unwanted: Collection[str], pattern: str, folder: Path) -> list[str]:
    """A pattern's wanted files that no lake table has removed. A file that is named in full is read as it is."""
    whole = _absolute(pattern, folder)
    paths = {label: _absolute(label, folder) for label in labels if label not in unwanted}
    if list(paths.values()) == [whole]:
        return list(paths)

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
    current: set[str] = set()
    for name, root in sorted(set(filter(None, tables.values()))):
        if name != "Delta":
            raise InputError(
                f"{pattern}: {posixpath.basename(root)} is an Apache {name} table, whose folder also holds rows that "
                "were replaced or deleted. Export its current rows to Parquet, or read it through a database, with "
                "`url_env` and `table`."
            )
        current |= {posixpath.join(root, file) for file in current_files(root, pattern)}
    _require_listed(current - {_absolute(label, folder) for label in labels}, whole, pattern)
    kept = [label for label, path in paths.items() if not tables.get(path) or path in current]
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

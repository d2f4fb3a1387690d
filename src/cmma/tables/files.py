"""Finding a source's files, and noticing when they change."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cmma.common.errors import InputError, PassingError
from cmma.config import Config, Source

SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".jsonl", ".ndjson", ".json", ".xlsx", ".gz"}


@dataclass(frozen=True)
class SourceFile:
    """`label` is the path as the config would write it. `stamp` changes whenever the file does."""

    label: str
    path: Path
    stamp: str


def list_files(source: Source, config: Config) -> list[SourceFile]:
    found: dict[Path, SourceFile] = {}
    output = config.resolve(config.output)
    for pattern in source.path:
        labels = matching_files(pattern, config.folder)
        if len(labels) > 1:  # a wide pattern must not pick up our own effects.csv
            labels = [
                label
                for label in labels
                if not config.resolve(label).is_relative_to(output / "runs")
                and not config.resolve(label).is_relative_to(output / "latest")
            ]
        if not labels:
            raise InputError(f"{pattern}: no file matches. Paths are relative to {config.label}.")
        for label in labels:
            path = config.resolve(label)
            found.setdefault(path.resolve(), SourceFile(label, path, _stamp(path)))
    return sorted(found.values(), key=lambda file: file.label)


def matching_files(pattern: str, folder: Path) -> list[str]:
    """A file, a glob, or a folder and the data files below it. Lock and marker files are passed over."""
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (a Path would drop a glob's trailing slash)
    if (folder / pattern).is_file():
        return [pattern]
    is_folder = (folder / pattern).is_dir()
    expanded = f"{glob.escape(pattern.rstrip('/'))}/**/*" if is_folder else pattern
    return sorted(
        label
        for label in glob.glob(expanded, root_dir=folder, recursive=True)  # noqa: PTH207 (may be absolute)
        if (path := folder / label).is_file()
        and not (path.name.startswith("~$") or path.name in ("_SUCCESS", "_metadata", "_common_metadata"))
        and (not is_folder or path.suffix.lower() in SUFFIXES)
    )


@contextmanager
def unchanged(files: Sequence[SourceFile]) -> Iterator[None]:
    """Fail if a file changes inside the block. A half-written file also explains an error in there."""
    try:
        yield
    except Exception:
        _require_unchanged(files)
        raise
    _require_unchanged(files)


def _require_unchanged(files: Sequence[SourceFile]) -> None:
    for file in files:
        if _stamp(file.path) != file.stamp:
            raise PassingError(f"{file.label} changed while it was being read. Run again once it is written.")


def _stamp(path: Path) -> str:
    try:
        status = path.stat()
    except FileNotFoundError:
        return "gone"
    # The change time also moves when a program rewrites a file and then restores its modification time.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"

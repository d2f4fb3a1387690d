"""Finding a source's files, and noticing when they change."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from cmma.common.errors import InputError, changed_meanwhile
from cmma.config import Config, Source
from cmma.config.sections import is_bucket
from cmma.tables.buckets import download, list_objects
from cmma.tables.lakes import LOG, Schema, without_stale_files

SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".jsonl", ".ndjson", ".json", ".xlsx", ".gz"}


# Names that say nothing of what a file holds, such as the parts that Spark writes.
_PART = re.compile(
    r"(part|chunk|shard|data|export|output|results?|units|users)([-_. ]?\d.*)?|\d{4}-\d\d(-\d\d)?.*", re.IGNORECASE
)


@dataclass(frozen=True)
class SourceFile:
    """`label` is the path as the config would write it. `stamp` changes whenever the file does.

    `name` is what an experiment is called if the file does not say, or None if its path gives no name.
    `schema` has the columns of its lake table. Those that were added after the file was written are empty in it.
    """

    label: str
    path: Path
    stamp: str
    name: str | None = None
    schema: Schema = ()

    def local(self, scratch: Path) -> "SourceFile":
        """The file on this machine. An object in a bucket is downloaded the first time that it is asked for."""
        if not is_bucket(self.label):
            return self
        digest = hashlib.sha256(f"{self.label} {self.stamp}".encode()).hexdigest()[:24]
        path = scratch / f"{digest}{''.join(Path(self.label).suffixes[-2:])}"
        if not path.exists():
            download(self.label, self.stamp, path)
        return replace(self, path=path)


class Listing(NamedTuple):
    """`passed_over` has the labels of the files that match, but are excluded or in a hidden folder."""

    files: list[SourceFile]
    passed_over: list[str]


def list_files(source: Source, config: Config) -> Listing:
    labels_by_path: dict[Path, str] = {}
    objects: dict[str, str] = {}
    schemas: dict[str, Schema] = {}
    passed_over = []
    ours = {config.resolve(config.output) / name for name in ("runs", "latest", "recovery", "outbox")}
    for pattern in source.path:
        if is_bucket(pattern):
            objects |= (listed := list_objects(pattern))
            labels = sorted(
                label for label in listed if label == pattern or _is_data(label, pattern, not glob.has_magic(pattern))
            )
        else:
            labels = matching_files(pattern, config.folder)
        if len(labels) > 1:  # a wide pattern must not pick up our own effects.csv
            labels = [label for label in labels if ours.isdisjoint(config.resolve(label).parents)]
        if not labels:
            hint = "" if is_bucket(pattern) else f" Paths are relative to {config.label}."
            raise InputError(f"{pattern}: no file matches.{hint}")
        unwanted = {
            label for label in labels if is_hidden(label, pattern) or any(matches(label, x) for x in source.exclude)
        }
        passed_over += [label for label in labels if label in unwanted and LOG not in Path(label).parts]
        schemas |= (current := without_stale_files(labels, unwanted, pattern, config.folder))
        for label in current:
            labels_by_path.setdefault(config.resolve(label).resolve(), label)
    if not labels_by_path:
        raise InputError(f"{source.location}: every file is excluded, or in a folder that starts with _.")
    labels = sorted(labels_by_path.values())
    all_alike = len(labels) > 1 and len({Path(label).name for label in labels}) == 1
    stamps = {label: objects.get(label) or _stamp(config.resolve(label)) for label in labels}
    names = {label: _name(label, labels, all_alike) for label in labels}
    files = [SourceFile(label, config.resolve(label), stamps[label], names[label], schemas[label]) for label in labels]
    return Listing(files, passed_over)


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
        if (folder / label).is_file() and _is_data(label, pattern, is_folder)
    )


def _is_data(label: str, pattern: str, in_folder: bool) -> bool:
    path, named = Path(label), Path(pattern).parts
    is_marker = path.name.startswith("~$") or path.name in ("_SUCCESS", "_metadata", "_common_metadata")
    is_dotted = is_bucket(label) and any(part[0] == "." and part not in named for part in path.parts)
    return not (is_marker or is_dotted) and (not in_folder or path.suffix.lower() in SUFFIXES)


def is_hidden(label: str, pattern: str) -> bool:
    """In a folder such as `_temporary` that the pattern does not name. Globs already pass over those with a dot."""
    named = Path(pattern).expanduser().parts
    return any(part[0] == "_" and "=" not in part and part not in named for part in Path(label).parent.parts)


def matches(label: str, pattern: str) -> bool:
    """Whether the glob matches the file or a folder above it, from any depth on."""
    path, bare = "/" + Path(label).as_posix(), Path(pattern).as_posix().removeprefix("**/").lstrip("/")
    return any(fnmatchcase(path, f"*/{form}{end}") for form in (bare, bare.replace("/**/", "/")) for end in ("", "/*"))


def _name(label: str, labels: Sequence[str], all_alike: bool) -> str | None:
    """The file's own name, or its folder's where that tells more. A browser adds " (1)" to a second download."""
    path = Path(label)
    stem = re.sub(r" ?\(\d+\)$", "", Path(path.name.removesuffix(".gz")).stem)
    if len(labels) == 1 or not (all_alike or _PART.fullmatch(stem)):
        return stem
    return (
        path.parent.name if Path(labels[0]).parent != Path(labels[-1]).parent and "=" not in path.parent.name else None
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
        if not is_bucket(file.label) and _stamp(file.path) != file.stamp:  # a download checks for itself
            raise changed_meanwhile(file.label)


def _stamp(path: Path) -> str:
    try:
        status = path.stat()
    except FileNotFoundError:
        return "gone"
    # The change time also moves when a program rewrites a file and then restores its modification time.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"

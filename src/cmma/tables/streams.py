"""Text files as UTF-8, whatever their compression and their source's `encoding`."""

import codecs
import gzip
import io
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import InputError

_BLOCK_BYTES = 1 << 18
_UNPACKED_TIMES = 20  # a generous guess: gzip records its content's size only modulo 4 GB
_SPARE_DISK = 0.1  # the share of the disk that is left for DuckDB to spill to


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def open_bytes(path: Path, label: str) -> Iterator[IO[bytes]]:
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as stream:
            yield cast("IO[bytes]", stream)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{label}: this gzip file is damaged or cut short. Export it again.") from None
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{label}: can't be read: {error.strerror}.") from None


@contextmanager
def open_text(path: Path, label: str, encoding: str | None = None) -> Iterator[IO[str]]:
    try:
        with open_bytes(path, label) as stream, io.TextIOWrapper(stream, encoding or "utf-8-sig", newline="") as text:
            yield text
    except UnicodeError as error:
        cause = str(error)
        if isinstance(error, UnicodeDecodeError):  # its position counts from the start of a block
            cause = f"{error.reason} in {repr(error.object[max(error.start - 20, 0) : error.end + 10])[1:]}"
        raise InputError(
            f"{label}: this is not {encoding or 'UTF-8'} text ({cause}). Name its encoding on its source, such as "
            'encoding = "cp1252" or encoding = "utf-16", or give it to `cmma init` as --encoding.'
        ) from None


def first_bytes(path: Path, label: str, size: int = 4096) -> bytes:
    with open_bytes(path, label) as stream:
        return stream.read(size)


def as_utf8(path: Path, label: str, encoding: str | None, scratch: Path, *, is_json: bool) -> Path:
    """The file, or a copy that is unpacked and decoded. One that starts with UTF-8's mark is taken at its word."""
    is_marked = first_bytes(path, label).startswith(codecs.BOM_UTF8)
    if is_gzipped(path):
        path = _unpacked(path, label, scratch, is_json=is_json)
    if encoding and not (is_marked or codecs.lookup(encoding).name.startswith("utf-8")):
        copy = scratch / f"{uuid4().hex}.txt"
        with open_text(path, label, encoding) as text, copy.open("w", encoding="utf-8", newline="") as target:
            shutil.copyfileobj(text, target)
        path = copy
    if b"\0" in first_bytes(path, label):
        raise InputError(
            f"{label}: this is not text in {encoding or 'UTF-8'}, as it has zero bytes. If it is UTF-16, set "
            'encoding = "utf-16" on its source ("utf-16-le" if it has no byte-order mark), or give that to `cmma init` '
            "as --encoding. cmma reads CSV, TSV, Parquet, JSON Lines and xlsx."
        )
    return path


def _unpacked(path: Path, label: str, scratch: Path, *, is_json: bool) -> Path:
    """A gzip file's content, with its checksum verified, which DuckDB does not do.

    Where the disk is nearly full, this is the file itself, and every scan has to unpack it anew.
    """
    disk, size = shutil.disk_usage(scratch), path.stat().st_size
    has_room = disk.free - _UNPACKED_TIMES * size > _SPARE_DISK * disk.total
    copy = scratch / f"{uuid4().hex}.unpacked" if has_room else Path(os.devnull)
    with open_bytes(path, label) as stream, copy.open("wb") as target:
        while block := stream.read(_BLOCK_BYTES):
            target.write(block)
            if is_json and stream.tell() > max(limits.LINE_BYTES, limits.JSON_UNPACKED_TIMES * size):
                raise InputError(
                    f"{label}: unpacks to over {limits.JSON_UNPACKED_TIMES} times its size, as no real export does. "
                    "If it is the right file, unpack it first."
                )
    return copy if has_room else path


def lines(path: Path, label: str) -> Iterator[str]:
    """The lines of a file of UTF-8, none longer than the limit."""
    with open_text(path, label) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(limits.LINE_BYTES + 1), ""), 1):
            if len(line) > limits.LINE_BYTES:
                raise InputError(
                    f"{label}, line {number:,}: longer than the limit of {limits.LINE_BYTES:,} characters. "
                    "Is this a table?"
                )
            yield line

"""Text files as streams, whatever their compression and encoding."""

import codecs
import csv
import gzip
import io
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import InputError

# Byte by byte, so that a stray one, or rows pasted in from an older file, don't garble the rest.
FALLBACK_ENCODING = "UTF-8 or Windows-1252"
_BLOCK_BYTES = 1 << 18
_UNPACKED_TIMES = 20  # a generous guess: gzip records its content's size only modulo 4 GB
_SPARE_DISK = 0.1  # the share of the disk that is left for DuckDB to spill to
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("cmma-cp1252", _as_windows_1252)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    return cast("IO[bytes]", gzip.open(path)) if is_gzipped(path) else path.open("rb")


def open_text(path: Path, encoding: str, errors: str = "strict") -> IO[str]:
    if encoding == FALLBACK_ENCODING:
        encoding, errors = "utf-8", "cmma-cp1252"
    return io.TextIOWrapper(open_bytes(path), encoding, errors, newline="")


def marked_encoding(path: Path) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    with open_bytes(path) as stream:
        head = stream.read(256)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 3:
            return encoding
    return None


def detect_encoding(path: Path, setting: str | None) -> str:
    """The marked encoding, else the configured one, else UTF-8 if the whole file is, else the fallback."""
    return marked_encoding(path) or setting or ("utf-8" if is_utf8(path) else FALLBACK_ENCODING)


def is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with open_bytes(path) as stream:
            while block := stream.read(_BLOCK_BYTES):
                is_within_a_character = decoder.getstate()[0]
                if is_within_a_character or not block.isascii():  # five times as fast as decoding
                    decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def unpacked(path: Path, scratch: Path, json_label: str | None = None) -> Path:
    """A gzip file's content, with its checksum verified, which DuckDB does not do.

    Where the disk is nearly full, this is the file itself, and every scan has to unpack it anew.
    JSON, which has a `json_label`, is refused if it unpacks hugely.
    """
    disk = shutil.disk_usage(scratch)
    has_room = disk.free - _UNPACKED_TIMES * path.stat().st_size > _SPARE_DISK * disk.total
    copy = scratch / f"{uuid4().hex}.unpacked" if has_room else Path(os.devnull)
    with open_bytes(path) as stream, copy.open("wb") as target:
        while block := stream.read(_BLOCK_BYTES):
            target.write(block)
            if json_label:
                require_modest_unpacking(path, json_label, stream.tell())
    return copy if has_room else path


def require_modest_unpacking(path: Path, label: str, size: int) -> None:
    """Raise if `size` bytes of JSON are far more than a file this small would hold."""
    if size > limits.LINE_BYTES and size > limits.JSON_UNPACKED_TIMES * path.stat().st_size:
        raise InputError(
            f"{label}: unpacks to over {limits.JSON_UNPACKED_TIMES} times its size, as no real export does. "
            "If it is the right file, unpack it first."
        )


def lines(path: Path, label: str, encoding: str, errors: str = "strict") -> Iterator[str]:
    """A file's lines, none longer than the limit."""
    number = 0
    try:
        with open_text(path, encoding, errors) as stream:
            while line := stream.readline(limits.LINE_BYTES + 1):
                number += 1
                if len(line) > limits.LINE_BYTES:
                    raise InputError(
                        f"{label}, line {number:,}: longer than the limit of {limits.LINE_BYTES:,} characters. "
                        "Is this a table?"
                    )
                yield line
    except UnicodeError:
        raise InputError(
            f"{label}: the text after line {number:,} is not {encoding}. Set `encoding` on its source."
        ) from None

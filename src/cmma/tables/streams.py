"""Text files as streams, whatever their compression and encoding."""

import codecs
import csv
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from cmma.common import limits
from cmma.common.errors import InputError

# Byte by byte, so that a stray one, or rows pasted in from an older file, don't garble the rest.
FALLBACK_ENCODING = "UTF-8 or Windows-1252"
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
    if known := marked_encoding(path) or setting:
        return known
    try:
        with open_text(path, "utf-8") as stream:
            while stream.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"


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

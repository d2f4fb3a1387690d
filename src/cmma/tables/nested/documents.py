"""Files of JSON: one document, an array of records, or a record on each line."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import EmptyTableError, InputError
from cmma.tables.streams import detect_encoding, lines, open_bytes, open_text, require_modest_unpacking

# White space, byte-order marks, and the zeros of UTF-16.
_BEFORE_JSON = b" \t\r\n\xef\xbb\xbf\xfe\xff\0"
_SPACE = re.compile(r"\s*")


def load_json(path: Path, label: str, encoding: str | None) -> Any:
    """A whole document, which takes many times its size in memory."""
    with open_bytes(path) as stream:
        size = len(stream.read(limits.JSON_BYTES + 1))
    require_modest_unpacking(path, label, size)
    if size > limits.JSON_BYTES:
        raise InputError(f"{label}: this JSON is over the limit of {limits.JSON_BYTES:,} bytes. Save it in pages.")
    encoding = detect_encoding(path, encoding)
    with open_text(path, encoding) as text, json_errors(label, encoding):
        try:
            return json.load(text)
        except json.JSONDecodeError as error:
            raise InputError(f"{label}, line {error.lineno}: this is not valid JSON: {error.msg}.") from None


@contextmanager
def json_errors(label: str, encoding: str | None) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(f"{label}: the text is not {encoding}. Set `encoding` on its source.") from None
    except RecursionError:
        raise InputError(f"{label}: this JSON is nested hundreds of levels deep. Is it the right file?") from None


def as_json_lines(path: Path, label: str, encoding: str, scratch: Path) -> Path:
    """Rewrite JSON Lines in another encoding, or one array of records, as plain JSON Lines."""
    tidy = scratch / f"{uuid4().hex}.jsonl"
    with open_bytes(path) as stream:
        is_array = stream.read(4096).lstrip(_BEFORE_JSON).startswith(b"[")
    with tidy.open("w", encoding="utf-8") as target, open_text(path, encoding) as text, json_errors(label, encoding):
        records = _array_items(text, label) if is_array else _checked(lines(path, label, encoding), label)
        target.writelines(f"{record}\n" for record in records)
    if not tidy.stat().st_size:
        raise EmptyTableError(f"{label}: there are no rows. Export it again.")
    return tidy


def _checked(records: Iterator[str], label: str) -> Iterator[str]:
    for number, record in enumerate(map(str.strip, records), 1):
        try:
            json.loads(record or "{}")
        except json.JSONDecodeError as error:
            raise InputError(f"{label}, line {number:,}: this is not a JSON record: {error.msg}.") from None
        yield record


def _array_items(stream: IO[str], label: str) -> Iterator[str]:
    """Each item of an array on one line. Only a window of the text is held, which a record has to fit."""
    decoder, text, place, lines_before, marks = json.JSONDecoder(), "", 0, 0, "["
    try:
        while True:
            if len(text) - place < limits.LINE_BYTES and (more := stream.read(limits.LINE_BYTES)):
                lines_before += text.count("\n", 0, place)
                text, place = text[place:] + more, 0
            place = _after_space(text, place)
            if not (mark := text[place : place + 1]) or mark not in marks:
                raise json.JSONDecodeError("Expecting ',' delimiter", text, place)
            place, marks = _after_space(text, place + 1), ",]"
            if mark == "]":
                break
            if mark == "," or not text.startswith("]", place):
                item, place = decoder.raw_decode(text, place)
                yield json.dumps(item)
        if place < len(text):
            raise json.JSONDecodeError("Extra data", text, place)
    except json.JSONDecodeError as error:
        too_long = len(text) - place >= limits.LINE_BYTES
        raise InputError(
            f"{label}, line {lines_before + error.lineno}: this is not valid JSON: {error.msg}."
            + (f" Or else a record is over the limit of {limits.LINE_BYTES:,} characters." if too_long else "")
        ) from None


def _after_space(text: str, place: int) -> int:
    return match.end() if (match := _SPACE.match(text, place)) else place

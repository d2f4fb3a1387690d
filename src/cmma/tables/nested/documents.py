"""Files of JSON: one document, an array of records, or a record on each line."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import InputError, no_rows
from cmma.tables.streams import as_utf8, first_bytes, lines, open_text

_SPACE = re.compile(r"\s*")


def load_json(path: Path, label: str, encoding: str | None, scratch: Path, each_object: Callable[[Any], Any]) -> Any:
    """A whole document, which takes many times its size in memory. Its objects pass through `each_object`."""
    with open_text(as_utf8(path, label, encoding, scratch, is_json=True), label) as stream:
        text = stream.read(limits.JSON_BYTES + 1)
    if len(text) > limits.JSON_BYTES:
        raise InputError(f"{label}: this JSON is over the limit of {limits.JSON_BYTES:,} bytes. Save it in pages.")
    try:
        with refusing_depth(label):
            return json.loads(text, object_hook=each_object)
    except json.JSONDecodeError as error:
        raise InputError(f"{label}, line {error.lineno}: this is not valid JSON: {error.msg}.") from None


@contextmanager
def refusing_depth(label: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError(f"{label}: this JSON is nested hundreds of levels deep. Is it the right file?") from None


def as_json_lines(path: Path, label: str, scratch: Path) -> Path:
    """Rewrite one array of records, or JSON Lines that DuckDB can't scan, as plain JSON Lines. A fault is named."""
    tidy = scratch / f"{uuid4().hex}.jsonl"
    is_array = first_bytes(path, label).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"[")
    with tidy.open("w", encoding="utf-8") as target, open_text(path, label) as text, refusing_depth(label):
        records = _array_items(text, label) if is_array else _checked(lines(path, label), label)
        target.writelines(f"{record}\n" for record in records)
    if not tidy.stat().st_size:
        raise no_rows(label)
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
    decoder, text, position, lines_before, marks = json.JSONDecoder(), "", 0, 0, "["
    try:
        while True:
            if len(text) - position < limits.LINE_BYTES and (more := stream.read(limits.LINE_BYTES)):
                lines_before += text.count("\n", 0, position)
                text, position = text[position:] + more, 0
            position = _after_space(text, position)
            if not (mark := text[position : position + 1]) or mark not in marks:
                raise json.JSONDecodeError("Expecting ',' delimiter", text, position)
            position, marks = _after_space(text, position + 1), ",]"
            if mark == "]":
                break
            if mark == "," or not text.startswith("]", position):
                item, position = decoder.raw_decode(text, position)
                yield json.dumps(item)
        if position < len(text):
            raise json.JSONDecodeError("Extra data", text, position)
    except json.JSONDecodeError as error:
        too_long = len(text) - position >= limits.LINE_BYTES
        raise InputError(
            f"{label}, line {lines_before + error.lineno}: this is not valid JSON: {error.msg}."
            + (f" Or else a record is over the limit of {limits.LINE_BYTES:,} characters." if too_long else "")
        ) from None


def _after_space(text: str, position: int) -> int:
    return match.end() if (match := _SPACE.match(text, position)) else position

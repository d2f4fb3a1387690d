"""A record of the runs that did not finish, for the index. It is no part of the state, so writing it takes no commit.

A run writes its record when it starts and removes it when it has finished, so even a kill leaves one.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from cmma.common.errors import KNOWN_FAULTS, safe_text
from cmma.config import load_config
from cmma.store.output import Output, new_run_id

_FOLDER = "failures"


class Failure(BaseModel):
    id: str
    started: datetime
    ad_hoc: bool
    overrides: dict[str, Any]
    message: str
    state: Literal["failed", "cancelled", "unfinished"] = "failed"


@contextmanager
def recording(path: str | Path, overrides: dict[str, Any], *, ad_hoc: bool) -> Iterator[None]:
    """Record how the run of the config at this path ends, unless it ends well."""
    output, now = _output_of(Path(path)), datetime.now(UTC)
    run = Failure(id=new_run_id(now), started=now, ad_hoc=ad_hoc, overrides=overrides, message="", state="unfinished")
    _write(output, run.id, run)
    try:
        yield
    except Exception as error:
        _write(output, run.id, run.model_copy(update={"state": "failed", "message": safe_text(error)}))
        raise
    except BaseException:
        _write(output, run.id, run.model_copy(update={"state": "cancelled"}))
        raise
    _write(output, run.id, None)


def _output_of(path: Path) -> Output | None:
    """That of a broken config too, if its line for `output` can be made out and the folder is there."""
    with suppress(*KNOWN_FAULTS):
        return Output(load_config(path))
    with suppress(OSError, ValueError):
        named = re.findall(r"""(?m)^\s*output\s*=\s*["'](.*?)["']""", path.read_text("utf-8-sig"))
        least = {"kpi": "a", "candidates": ["b"], "sources": [{"kind": "units", "path": "-"}]}
        output = Output(load_config(least | ({"output": named[0]} if named else {}), folder=path.resolve().parent))
        return output if output.in_bucket or output.folder.is_dir() else None
    return None


def _write(output: Output | None, run_id: str, failure: Failure | None) -> None:
    """Write the record, or remove it, if that is possible."""
    path = f"{_FOLDER}/{run_id}.json"
    with suppress(OSError, *KNOWN_FAULTS):
        if output and output.in_bucket:
            output.bucket.put(path, failure.model_dump_json().encode()) if failure else output.bucket.remove([path])
        elif output and failure:
            (output.folder / _FOLDER).mkdir(parents=True, exist_ok=True)
            (output.folder / path).write_text(failure.model_dump_json(), encoding="utf-8")
        elif output:
            (output.folder / path).unlink()


def failure_ids(output: Output) -> list[str]:
    names = output.bucket.names(_FOLDER) if output.in_bucket else (output.folder / _FOLDER).glob("*")
    return [Path(name).stem for name in names]


def read_failure(output: Output, failure_id: str) -> Failure | None:
    path = f"{_FOLDER}/{failure_id}.json"
    with suppress(ValidationError):
        return Failure.model_validate_json((output.bucket.get(path) if output.in_bucket else output.read(path)) or b"")
    return None

"""A record of the runs that failed, for the index. It is no part of the state, so writing it takes no commit."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from cmma.common.errors import KNOWN_FAULTS, safe_text
from cmma.store.output import Output, new_run_id

_FOLDER = "failures"


class Failure(BaseModel):
    id: str
    started: datetime
    ad_hoc: bool
    overrides: dict[str, Any]
    message: str


def record_failure(output: Output, error: Exception, overrides: dict[str, Any], *, ad_hoc: bool) -> None:
    """Record it if that is possible."""
    now = datetime.now(UTC)
    failure = Failure(id=new_run_id(now), started=now, ad_hoc=ad_hoc, overrides=overrides, message=safe_text(error))
    with suppress(OSError, *KNOWN_FAULTS):
        if output.in_bucket:
            output.bucket.put(f"{_FOLDER}/{failure.id}.json", failure.model_dump_json().encode())
        else:
            (output.folder / _FOLDER).mkdir(exist_ok=True)
            (output.folder / _FOLDER / f"{failure.id}.json").write_text(failure.model_dump_json(), encoding="utf-8")


def failure_ids(output: Output) -> list[str]:
    names = output.bucket.names(_FOLDER) if output.in_bucket else (output.folder / _FOLDER).glob("*")
    return [Path(name).stem for name in names]


def read_failure(output: Output, failure_id: str) -> Failure | None:
    path = f"{_FOLDER}/{failure_id}.json"
    with suppress(ValidationError):
        return Failure.model_validate_json((output.bucket.get(path) if output.in_bucket else output.read(path)) or b"")
    return None

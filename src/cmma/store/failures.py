"""A record of the runs that failed, for the index. It is no part of the state, so writing it takes no commit."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

from pydantic import BaseModel, ValidationError

from cmma.common.errors import KNOWN_FAULTS
from cmma.store.output import Output

_FOLDER = "failures"


class Failure(BaseModel):
    id: str
    started: datetime
    ad_hoc: bool
    overrides: dict[str, Any]
    message: str


def record_failure(output: Output, error: Exception, overrides: dict[str, Any], *, ad_hoc: bool) -> None:
    """Record it if that is possible. Of an unexpected error only the kind is kept, as its text may hold a secret."""
    now, message = datetime.now(UTC), str(error) if isinstance(error, KNOWN_FAULTS) else type(error).__name__
    failure = Failure(
        id=f"{now:%Y%m%d-%H%M%S}-{uuid4().hex[:4]}", started=now, ad_hoc=ad_hoc, overrides=overrides, message=message
    )
    with suppress(OSError, *KNOWN_FAULTS):
        if output.in_bucket:
            output.bucket.put(f"{_FOLDER}/{failure.id}.json", failure.model_dump_json().encode())
        else:
            (output.folder / _FOLDER).mkdir(exist_ok=True)
            (output.folder / _FOLDER / f"{failure.id}.json").write_text(failure.model_dump_json(), encoding="utf-8")


def failure_ids(output: Output) -> list[str]:
    names = (
        output.bucket.names(_FOLDER)
        if output.in_bucket
        else [path.name for path in (output.folder / _FOLDER).glob("*")]
    )
    return [name.removesuffix(".json") for name in names]


def read_failure(output: Output, failure_id: str) -> Failure | None:
    path = f"{_FOLDER}/{failure_id}.json"
    with suppress(ValidationError):
        return Failure.model_validate_json((output.bucket.get(path) if output.in_bucket else output.read(path)) or b"")
    return None

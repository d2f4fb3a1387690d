"""A progress bar in the UI, for work that turns out to take a while."""

import logging
import time
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact

from cmma.report.markdown import escape

_SECONDS_BETWEEN_UPDATES = 2


class ProgressBar:
    def __init__(self) -> None:
        self._artifact: UUID | None = None
        self._shown = time.monotonic()

    def __call__(self, share: float, what: str) -> None:
        if time.monotonic() - self._shown < _SECONDS_BETWEEN_UPDATES and not (self._artifact and share >= 1):
            return
        self._shown = time.monotonic()
        logging.getLogger("cmma.progress").debug(what, extra={"share": share})
        if self._artifact is None:
            self._artifact = create_progress_artifact(100 * share, description=escape(what))  # type: ignore[assignment]
        else:
            update_progress_artifact(self._artifact, 100 * share, description=escape(what))

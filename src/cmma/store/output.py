"""The output folder: one run at a time, and files that appear whole or not at all."""

import hashlib
import os
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from cmma.config import Config


class Output:
    def __init__(self, config: Config) -> None:
        self.folder = config.resolve(config.output)
        self.warehouse = self.folder / "warehouse.duckdb"
        self.latest = self.folder / "latest"
        self._staging = self.folder / ".staging"
        self.scratch = self._staging
        if config.engine.spill:
            own = hashlib.sha256(os.fsencode(self.folder)).hexdigest()[:12]
            self.scratch = config.resolve(config.engine.spill) / f"cmma-{own}"

    def run_folder(self, run_id: str) -> Path:
        return self.folder / "runs" / run_id

    @contextmanager
    def locked(self, notify: Callable[[str], None]) -> Iterator[None]:
        """Queue behind any other run. The system frees the lock if its holder is killed."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock, card = FileLock(self.folder / ".lock"), self.folder / ".lock-holder"
        try:
            lock.acquire(timeout=0)
        except Timeout:
            holder = ""
            with suppress(OSError):
                holder = card.read_text()
            notify(f"Waiting for another run on {self.folder} to finish{holder}")
            lock.acquire(poll_interval=0.25)
        try:
            self._clear()
            card.write_text(f" (process {os.getpid()} on {socket.gethostname()}, since {datetime.now(UTC):%H:%M} UTC)")
            yield
        finally:
            self._clear()
            lock.release()

    def write_run(self, run_id: str, files: Mapping[str, str]) -> Path:
        draft, folder = self._staging / run_id, self.run_folder(run_id)
        draft.mkdir(parents=True)
        for name, text in files.items():
            with (draft / name).open("w", encoding="utf-8", newline="") as stream:
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
        folder.parent.mkdir(exist_ok=True)
        if not folder.exists():
            return draft.replace(folder)
        for name in files:
            (draft / name).replace(folder / name)
        return folder

    def point_latest_at(self, run_id: str) -> None:
        """Swap a link, which is atomic. Where links can't be made, as on some Windows set-ups, swap a copy."""
        draft = self._staging / "latest"
        try:
            draft.symlink_to(Path("runs") / run_id, target_is_directory=True)
        except OSError:
            shutil.copytree(self.run_folder(run_id), draft)
        if os.path.lexists(self.latest) and not (self.latest.is_symlink() and draft.is_symlink()):
            self.latest.replace(self._staging / "replaced")
        draft.replace(self.latest)

    def _clear(self) -> None:
        """Remove what this run, or one that was killed, left half done."""
        for folder in (self._staging, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

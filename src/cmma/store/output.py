"""The output folder: one run at a time, and files that appear whole or not at all."""

import hashlib
import os
import shutil
import socket
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from cmma.config import Config

REPORT_PORT = 4201


class Output:
    def __init__(self, config: Config) -> None:
        self.folder = config.resolve(config.output)
        self.warehouse = self.folder / "warehouse.duckdb"
        self.latest = self.folder / "latest"
        self.runs, self.recovery, self.outbox = (self.folder / name for name in ("runs", "recovery", "outbox"))
        self.served_at = self.folder / ".reports-url"
        self._report_url = config.report_url
        self.staging = self.folder / ".staging"
        self.scratch = self.staging
        if config.engine.spill:
            digest = hashlib.sha256(os.fsencode(self.folder)).hexdigest()[:12]
            self.scratch = config.resolve(config.engine.spill) / f"cmma-{digest}"

    def run_folder(self, run_id: str) -> Path:
        return self.runs / run_id

    @property
    def address(self) -> str:
        """Where a browser finds this folder: at `report_url`, else where `cmma serve` last served it, or will."""
        with suppress(OSError):
            return (self._report_url or self.served_at.read_text()).strip().rstrip("/")
        return f"http://127.0.0.1:{REPORT_PORT}"

    def report_link(self, run_id: str | None) -> str:
        """With no id, to the latest report."""
        return f"{self.address}/{f'runs/{run_id}' if run_id else 'latest'}/report.html"

    def place(self, draft: Path, target: Path) -> None:
        """Move a file or a folder into place, once it is safely on disk."""
        for path in (draft, *draft.rglob("*")):
            if path.is_file():
                with path.open("rb+") as stream:
                    os.fsync(stream.fileno())
        target.parent.mkdir(exist_ok=True)
        draft.replace(target)

    def prune(self, keep: Collection[str]) -> None:
        """Remove the other runs' folders, if a repair can do without them. Each goes at once, and never in part."""
        for folder in self.runs.iterdir():
            if folder.name not in keep and (self.recovery / folder.name).is_dir():
                folder.replace(self.staging / f"pruned-{folder.name}")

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
        draft, folder = self.staging / run_id, self.run_folder(run_id)
        draft.mkdir(parents=True)
        for name, text in files.items():
            (draft / name).write_text(text, encoding="utf-8", newline="")
        for name in files if folder.exists() else [""]:
            self.place(draft / name, folder / name)
        return folder

    def point_latest_at(self, run_id: str) -> None:
        """Swap a link, which is atomic. Where links can't be made, as on some Windows set-ups, swap a copy."""
        self.staging.mkdir(exist_ok=True)
        draft = self.staging / "latest"
        try:
            draft.symlink_to(Path("runs") / run_id, target_is_directory=True)
        except OSError:
            shutil.copytree(self.run_folder(run_id), draft)
        if self.latest.is_symlink() and draft.is_symlink():
            with suppress(PermissionError):  # Windows puts no link to a folder in the place of another
                draft.replace(self.latest)
                return
        if os.path.lexists(self.latest):
            self.latest.replace(self.staging / f"replaced-{uuid4().hex}")
        draft.replace(self.latest)

    def _clear(self) -> None:
        """Remove what this run, or one that was killed, left half done."""
        for folder in (self.staging, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

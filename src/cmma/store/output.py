"""The output, in a folder or a bucket: one run at a time, and files that appear whole or not at all."""

import hashlib
import os
import shutil
import socket
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from cmma.common.errors import InputError
from cmma.config import Config
from cmma.config.sections import is_bucket
from cmma.store.bucket import OWNER, WAREHOUSE, Bucket

REPORT_PORT = 4201


def new_run_id(started: datetime) -> str:
    return f"{started:%Y%m%d-%H%M%S}-{uuid4().hex[:4]}"


class Output:
    """For an output in a bucket, `folder` is a temporary copy, which exists only while it is `opened` or `locked`."""

    def __init__(self, config: Config) -> None:
        self.config, self.in_bucket = config, is_bucket(config.output)
        self.folder = config.folder if self.in_bucket else config.resolve(config.output)
        self.location = config.output.rstrip("/") if self.in_bucket else str(self.folder)
        # What `cmma serve` keeps is about this machine, so it never goes into a bucket.
        self.served_at, self.serve_log = self.folder / ".reports-url", self.folder / "serve.log"
        self._spill = config.resolve(config.engine.spill) if config.engine.spill else None
        self._use(self.folder)

    def _use(self, folder: Path) -> None:
        self.folder, self.warehouse, self.latest = folder, folder / WAREHOUSE, folder / "latest"
        self.runs, self.recovery, self.outbox = (folder / name for name in ("runs", "recovery", "outbox"))
        self.quality, self.pending, self.staging = (folder / name for name in ("quality", "pending", ".staging"))
        digest = hashlib.sha256(os.fsencode(folder)).hexdigest()[:12]
        self.scratch = self._spill / f"cmma-{digest}" if self._spill else self.staging

    @cached_property
    def bucket(self) -> Bucket:
        return Bucket(self.location)

    def where(self, run_id: str | None) -> Path | str:
        """A run's lasting folder, or with no id the latest one's."""
        path = f"runs/{run_id}" if run_id else "latest"
        return f"{self.location}/{path}" if self.in_bucket else self.folder / path

    def require_owner(self, last_name: str | None) -> None:
        """Raise if the output belongs to another name, or keeps the experiments of another file in this folder."""
        config, (name, file) = self.config, self._owner()
        if (name := name or last_name or config.name) != config.name:
            raise InputError(
                f'{self.location} holds the runs of "{name}", and {config.label} is named "{config.name}". '
                f'Give it its own folder, such as output = "{config.name}-output". If you only renamed it, run '
                "`cmma history --take-over`."
            )
        if config.file_name not in ("", file) and (config.folder / file).is_file():
            raise InputError(
                f"{self.location} keeps the experiments of {file}. Give {config.label} its own folder, such as "
                f'output = "{Path(config.file_name).stem}-output", and its own `name`. If it replaces {file}, run '
                f"`cmma history {config.label} --take-over`."
            )

    def claim(self) -> None:
        """Make the output belong to this config's name, and once it has kept experiments, to its file."""
        file = self.config.file_name if self.config.keep_vanished or self._owner()[1] else ""
        self.staging.mkdir(exist_ok=True)
        (draft := self.staging / OWNER).write_text(f"{self.config.name}\n{file}", encoding="utf-8")
        self.place(draft, self.folder / OWNER)

    def _owner(self) -> tuple[str, str]:
        name, _, file = (self.read(OWNER) or b"").decode().partition("\n")
        return name, file

    def read(self, path: str) -> bytes | None:
        """A file of the lasting output, or None if there is none."""
        if self.in_bucket:
            return self.bucket.read(path)
        with suppress(OSError):
            return (self.folder / path).read_bytes()
        return None

    @property
    def address(self) -> str:
        """Where a browser finds this folder: at `report_url`, else where `cmma serve` last served it, or will."""
        with suppress(OSError):
            return (self.config.report_url or self.served_at.read_text()).strip().rstrip("/")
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
                shutil.rmtree(self.quality / folder.name, ignore_errors=True)

    def discard(self, run_id: str) -> None:
        """Remove all that a run which never committed has left."""
        for parent in (self.runs, self.recovery, self.quality):
            shutil.rmtree(parent / run_id, ignore_errors=True)
        (self.pending / run_id).unlink(missing_ok=True)

    @contextmanager
    def opened(self, *, wholly: bool = False) -> Iterator[None]:
        """Have the warehouse on this machine, and if `wholly`, the past runs' files too."""
        if not self.in_bucket:
            yield
            return
        if self._spill:
            self._spill.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="cmma-", dir=self._spill) as copy:
            self._use(Path(copy))
            self.bucket.check_out(self.folder, wholly=wholly)
            yield

    def commit(self, latest: str | None = None) -> None:
        """Make what was written to a bucket's copy last. In a folder it already does."""
        if self.in_bucket:
            self.bucket.commit(self.folder, latest)

    @contextmanager
    def locked(self, notify: Callable[[str], None], *, wholly: bool = False) -> Iterator[None]:
        """The output for one writer. In a bucket there is no lock: of two writers, the later `commit` fails."""
        if self.in_bucket:
            self.bucket.require_conditional_writes()
        with self.opened(wholly=wholly), self._lock(notify):
            yield

    @contextmanager
    def _lock(self, notify: Callable[[str], None]) -> Iterator[None]:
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

    @property
    def may_be_running(self) -> bool:
        """Whether a run holds the lock. In a bucket that can't be known."""
        with (
            suppress(Timeout, OSError),
            FileLock(self.folder / ".lock", timeout=0) if not self.in_bucket else nullcontext(),
        ):
            return self.in_bucket
        return True

    def write_run(self, run_id: str, files: Mapping[str, str], parent: Path | None = None) -> None:
        """Into the run's folder under `runs`, or under another `parent`. No file appears in part, nor a new folder."""
        draft, folder = self.staging / run_id, (parent or self.runs) / run_id
        draft.mkdir(parents=True)
        for name, text in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_text(text, encoding="utf-8", newline="")
        for name in files if folder.exists() else [""]:
            self.place(draft / name, folder / name)

    def point_latest_at(self, run_id: str) -> None:
        """Swap a link, which is atomic. Where links can't be made, as on some Windows set-ups, swap a copy."""
        self.staging.mkdir(exist_ok=True)
        draft = self.staging / "latest"
        try:
            draft.symlink_to(Path("runs") / run_id, target_is_directory=True)
        except OSError:
            shutil.copytree(self.runs / run_id, draft)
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

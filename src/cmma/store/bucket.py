"""An output in object storage. A run works on a local copy, and commits by one conditional write.

The state is the newest manifest under `state/`, which lists the objects that belong to it. A commit uploads what is
new, and then creates the next manifest, which fails if another run has created it first. Manifests are never removed.
"""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

from cmma.common.errors import KNOWN_FAULTS, InputError, OvertakenError
from cmma.store.objects import ask_store, open_store

WAREHOUSE, OWNER = "warehouse.duckdb", ".name"
RUN_FILES = ("report.html", "result.json", "effects.csv")
_UPLOADS = "-uploads.json"
_FOLDERS = ("runs", "recovery", "quality", "outbox", "pending")


@dataclass(frozen=True)
class Manifest:
    """`objects` has the key of each file, by its path in an output folder. `token` tells one commit from any other."""

    generation: int = 0
    objects: dict[str, str] = field(default_factory=dict)
    latest: str | None = None
    token: str = ""


class Bucket:
    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        self._store, self._root = open_store(self.url)
        self._base = Manifest()
        self._stamps: dict[str, tuple[int, int]] = {}

    def manifest(self) -> Manifest:
        """The newest. An output folder that was copied here by other means counts as one."""
        if names := [name for name in self.names("state") if name.endswith(".json")]:
            try:
                return Manifest(**json.loads(self.get(f"state/{max(names)}") or b""))
            except (ValueError, TypeError):
                raise InputError(f"{self.url}/state/{max(names)} is damaged. Restore it from a backup.") from None
        if not self._ask("listed", self._store.exists, f"{self._root}/{WAREHOUSE}"):
            return Manifest()
        paths = (key.removeprefix(f"{self._root}/") for key in self._ask("listed", self._store.find, self._root))
        latest = json.loads(self.get("latest/result.json") or b"{}").get("run", {}).get("id")
        return Manifest(0, {path: path for path in paths if _is_state(path)}, latest)

    def read(self, path: str) -> bytes | None:
        """A file of the newest state, by its path in an output folder, or None if there is no such file."""
        manifest = self.manifest()
        if path.startswith("latest/"):
            path = f"runs/{manifest.latest}/{path.removeprefix('latest/')}"
        return self.get(manifest.objects[path]) if path in manifest.objects else None

    def get(self, key: str) -> bytes | None:
        return self._ask("read", self._store.cat_file, f"{self._root}/{key}", missing_ok=True)

    def put(self, key: str, data: bytes) -> None:
        self._ask("written", self._store.pipe_file, f"{self._root}/{key}", data)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._ask("written", self._store.rm_file, f"{self._root}/{key}", missing_ok=True)

    def names(self, folder: str) -> list[str]:
        """The names directly in a folder."""
        return [path.rpartition("/")[2] for path in self._ask("listed", self._store.find, f"{self._root}/{folder}")]

    def require_conditional_writes(self) -> None:
        self.put("state/probe", b"")
        if self._create("state/probe", b"") is not False:
            raise InputError(
                f"{self.url}: this store can't refuse to overwrite an object, so two runs could undo each other. "
                "Use one with conditional writes, such as Amazon S3, or a folder on a lasting disk."
            )

    def check_out(self, folder: Path, *, wholly: bool) -> None:
        """Copy the state into an empty folder. Unless `wholly`, past runs' files are only empty placeholders."""
        self._base = manifest = self.manifest()
        for path, key in manifest.objects.items():
            (file := folder / path).parent.mkdir(parents=True, exist_ok=True)
            if wholly or not path.startswith(("runs/", "recovery/", "quality/")):
                self._download(key, file)
            else:
                file.touch()
        if manifest.objects and not (folder / WAREHOUSE).exists() and self.manifest() != manifest:
            raise self._overtaken()
        for file in _state_files(folder).values():
            os.utime(file, ns=(0, 0))  # so that any later write shows
        self._stamps = _stamps(folder)

    def commit(self, folder: Path, latest: str | None) -> None:
        """Make the folder the newest state, if no other run has committed since `check_out`."""
        base, token, stamps = self._base, uuid4().hex, _stamps(folder)
        generation = base.generation + 1
        changed = [path for path in stamps if stamps[path] != self._stamps.get(path)]
        # A file that changes from run to run gets a new key, so that the last state stays whole until this one commits.
        keys = {path: path if "/" in path else f"versions/{generation:010}-{token}-{path}" for path in changed}
        # Should this run be killed, a later one removes those of these objects that its state lacks.
        touched = [*keys.values(), *(key for path, key in base.objects.items() if keys.get(path) or path not in stamps)]
        self.put(uploads := f"versions/{generation:010}-{token}{_UPLOADS}", json.dumps(touched).encode())
        for path, key in keys.items():
            self._ask("written", self._store.put_file, str(folder / path), f"{self._root}/{key}")
        objects = {path: keys.get(path) or base.objects[path] for path in stamps}
        manifest, name = Manifest(generation, objects, latest or base.latest, token), f"state/{generation:010}.json"
        text = json.dumps(asdict(manifest)).encode()
        # A write whose answer was lost, and that was then tried again, finds its own object.
        if not self._create(name, text) and self.get(name) != text:
            with suppress(*KNOWN_FAULTS):
                self.remove(set(keys.values()) - {*self.manifest().objects.values(), *base.objects.values()})
                self.remove([uploads])
            raise self._overtaken()
        self._base, self._stamps = manifest, stamps
        with suppress(*KNOWN_FAULTS):  # the commit stands, and the next one does this again
            self._tidy(manifest)

    def _tidy(self, now: Manifest) -> None:
        """Renew the plain copies for other tools, and remove what no state can use any more."""
        copies = {WAREHOUSE: now.objects[WAREHOUSE]}
        copies |= {f"latest/{name}": key for name in RUN_FILES if (key := now.objects.get(f"runs/{now.latest}/{name}"))}
        for copy, key in copies.items():
            if copy != key:
                self._ask("written", self._store.cp_file, f"{self._root}/{key}", f"{self._root}/{copy}")
        versions = [f"versions/{name}" for name in self.names("versions") if int(name[:10]) <= now.generation]
        lists = [key for key in versions if key.endswith(_UPLOADS)]
        uploaded = {key for listed in lists for key in json.loads(self.get(listed) or b"[]")}
        newest = self.manifest()  # a later state may have kept a version of this one
        used = {*now.objects.values(), *newest.objects.values(), *copies, *lists}
        self.remove([*({*versions, *uploaded} - used), *lists])

    def _download(self, key: str, file: Path) -> None:
        """An alert that has been delivered is gone, and a warehouse that is gone can be repaired."""

        def fetch() -> None:
            try:
                self._store.get_file(f"{self._root}/{key}", str(file))
            except FileNotFoundError:
                file.unlink(missing_ok=True)

        self._ask("read", fetch)

    def _create(self, key: str, data: bytes) -> bool | None:
        """Whether the object was made, which it must not be if it exists. None if the store has no such write."""

        def create() -> bool | None:
            try:
                self._store.pipe_file(f"{self._root}/{key}", data, mode="create")
            except FileExistsError:
                return False
            except (NotImplementedError, TypeError):
                return None
            except OSError as error:
                if "NotImplemented" in (cause := f"{error} {error.__cause__}"):
                    return None
                if "PreconditionFailed" in cause:  # s3fs knows this answer only in Amazon's words, and not in MinIO's
                    return False
                raise
            return True

        return self._ask("written", create)

    def _ask(self, what: str, request: Callable[..., Any], *arguments: str | bytes, missing_ok: bool = False) -> Any:
        """With `missing_ok`, an object that is not there gives None."""

        def answer() -> Any:
            with suppress(FileNotFoundError) if missing_ok else nullcontext():
                return request(*arguments)

        return ask_store(self.url, what, answer)

    def _overtaken(self) -> OvertakenError:
        return OvertakenError(
            f"Another run committed to {self.url} while this one was working, so this one stored nothing. Run it again."
        )


def _is_state(path: str) -> bool:
    return path in (WAREHOUSE, f"{WAREHOUSE}.wal", OWNER) or path.partition("/")[0] in _FOLDERS


def _state_files(folder: Path) -> dict[str, Path]:
    files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*") if file.is_file()}
    return {path: file for path, file in files.items() if _is_state(path)}


def _stamps(folder: Path) -> dict[str, Any]:
    return {path: (file.stat().st_size, file.stat().st_mtime_ns) for path, file in _state_files(folder).items()}

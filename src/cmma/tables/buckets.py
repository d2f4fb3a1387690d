"""Objects in s3://, gs:// and the like, through fsspec. Each store's own library finds its credentials."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from uuid import uuid4

from cmma.common.errors import InputError, changed_meanwhile
from cmma.store.objects import ask_store, open_store


def list_objects(pattern: str) -> dict[str, str]:
    """The stamp of each object that is this one, lies in this folder, or matches this glob. It is all or an error."""
    from fsspec.utils import glob_translate

    wild = re.search(r"[*?\[]", pattern)
    folder = (pattern[: pattern.rindex("/", 0, wild.start())] if wild else pattern).rstrip("/")
    if "://" not in folder:
        raise InputError(f"{pattern}: name the bucket in full. A glob may only follow it.")
    store, root = open_store(folder)

    def find() -> Any:
        found = store.find(root, detail=True)  # for a single file, adlfs gives a list of its name
        return found if isinstance(found, Mapping) else {name: store.info(name) for name in found}

    objects = ask_store(pattern, "listed", find)
    stamps = {
        folder + name.removeprefix(root): _stamp(info) for name, info in objects.items() if info["type"] == "file"
    }
    matches = re.compile(glob_translate(pattern) if wild else ".*[^/]$").match
    return {label: stamp for label, stamp in stamps.items() if matches(label)}


def names_in(folder: str) -> list[str]:
    """The names directly in a folder. One that is not there, or that we may not list, has none."""
    store, root = open_store(folder)
    try:
        return list(ask_store(folder, "listed", lambda: store.ls(root, detail=False)))
    except InputError:
        return []


def download(label: str, stamp: str, target: Path) -> None:
    size, free = int(stamp.partition(":")[0]), shutil.disk_usage(target.parent).free
    if size > free / 2:  # as much again is left for what is converted or spilled
        raise InputError(
            f"{label}: its {size / 1e6:,.0f} MB need twice that of free disk, and {free / 1e6:,.0f} MB are left. "
            "Downloads are kept until the run ends. Set `spill` under [engine] to a folder on a larger disk."
        )
    store, name = open_store(label)
    draft = target.with_name(uuid4().hex)

    def fetch() -> Any:
        store.get_file(name, str(draft))
        store.invalidate_cache()
        return store.info(name)

    if _stamp(ask_store(label, "read", fetch)) != stamp:
        raise changed_meanwhile(label)
    draft.replace(target)


def _stamp(info: Mapping[str, Any]) -> str:
    """A text that changes whenever the object does.

    The stores' tags change whenever an object's bytes do.
    """
    tag = info.get("ETag") or info.get("generation") or info.get("etag")
    return f"{info['size']}:{str(tag).strip(chr(34))}"

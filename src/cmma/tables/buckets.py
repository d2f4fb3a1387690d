"""Objects in s3://, gs:// and the like, through fsspec. Each store's own library finds its credentials."""

import os
import re
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from cmma.common.errors import InputError, PassingError, changed_meanwhile, is_disk_full
from cmma.config.sections import BUCKET_EXTRAS

T = TypeVar("T")
_PAUSES = (0.5, 2.0)
_DENIED = re.compile(r"permission|credential|forbidden|denied|authenticat|authoriz|\b40[13]\b", re.IGNORECASE)


def list_objects(pattern: str) -> dict[str, str]:
    """The stamp of each object that is this one, lies in this folder, or matches this glob. It is all or an error."""
    from fsspec.utils import glob_translate

    wild = re.search(r"[*?\[]", pattern)
    folder = (pattern[: pattern.rindex("/", 0, wild.start())] if wild else pattern).rstrip("/")
    if "://" not in folder:
        raise InputError(f"{pattern}: name the bucket in full. A glob may only follow it.")
    store, root = _open(folder)

    def find() -> Any:
        found = store.find(root, detail=True)  # for a single file, adlfs gives a list of its name
        return found if isinstance(found, Mapping) else {name: store.info(name) for name in found}

    objects = _with_retries(pattern, "listed", find)
    stamps = {
        folder + name.removeprefix(root): _stamp(info) for name, info in objects.items() if info["type"] == "file"
    }
    matches = re.compile(glob_translate(pattern) if wild else ".*[^/]$").match
    return {label: stamp for label, stamp in stamps.items() if matches(label)}


def names_in(folder: str) -> list[str]:
    """The names directly in a folder. One that is not there, or that we may not list, has none."""
    store, root = _open(folder)
    try:
        return list(_with_retries(folder, "listed", lambda: store.ls(root, detail=False)))
    except InputError:
        return []


def download(label: str, stamp: str, target: Path) -> None:
    size, free = int(stamp.partition(":")[0]), shutil.disk_usage(target.parent).free
    if size > free / 2:  # as much again is left for what is converted or spilled
        raise InputError(
            f"{label}: its {size / 1e6:,.0f} MB need twice that of free disk, and {free / 1e6:,.0f} MB are left. "
            "Downloads are kept until the run ends. Set `spill` under [engine] to a folder on a larger disk."
        )
    store, name = _open(label)
    draft = target.with_name(uuid4().hex)

    def fetch() -> Any:
        store.get_file(name, str(draft))
        store.invalidate_cache()
        return store.info(name)

    if _stamp(_with_retries(label, "read", fetch)) != stamp:
        raise changed_meanwhile(label)
    draft.replace(target)


def _open(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    extra, options = BUCKET_EXTRAS[url.partition(":")[0]], {"use_listings_cache": False}
    if extra == "azure":  # older versions of adlfs look for no credentials unless they are told to
        options["anon"] = os.environ.get("AZURE_STORAGE_ANON", "").lower() in ("true", "t", "1")
    try:
        return _with_retries(url, "opened", lambda: url_to_fs(url, **options))
    except ImportError:
        raise InputError(f'{url}: this needs an extra: pip install ".[{extra}]".') from None


def _with_retries(place: str, what: str, ask: Callable[[], T]) -> T:
    """Try again after a dropped connection. Only an error's kind is passed on, as its text may hold a signature."""
    for pause in (*_PAUSES, None):
        try:
            return ask()
        except Exception as error:
            if isinstance(error, ImportError) or is_disk_full(error):
                raise
            kind, is_denied = (
                type(error).__name__,
                _DENIED.search(f"{type(error).__name__} {error}".replace(place.partition("://")[2], "")),
            )
        if is_denied:
            raise InputError(f"{place}: can't be {what}, as access is denied ({kind}). Check the store's credentials.")
        if kind == "FileNotFoundError":
            fault = PassingError if what == "read" else InputError
            raise fault(f"{place}: can't be {what}, as there is no such bucket or object.")
        if pause:
            time.sleep(pause)
    raise PassingError(f"{place}: can't be {what}, as the store does not answer properly ({kind}).")


def _stamp(info: Mapping[str, Any]) -> str:
    """A text that changes whenever the object does.

    The stores' tags change whenever an object's bytes do.
    """
    tag = info.get("ETag") or info.get("generation") or info.get("etag")
    return f"{info['size']}:{str(tag).strip(chr(34))}"

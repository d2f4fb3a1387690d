"""Reaching object storage through fsspec. Each store's own library finds its credentials."""

import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from cmma.common.errors import InputError, PassingError, is_disk_full
from cmma.config.sections import BUCKET_EXTRAS

T = TypeVar("T")
_PAUSES = (0.5, 2.0)
_DENIED = re.compile(r"permission|credential|forbidden|denied|authenticat|authoriz|\b40[13]\b", re.IGNORECASE)


def open_store(url: str) -> tuple[Any, str]:
    """The file system, and the URL's path in it."""
    from fsspec.core import url_to_fs

    extra, options = BUCKET_EXTRAS[url.partition(":")[0]], {"use_listings_cache": False}
    if extra == "azure":  # older versions of adlfs look for no credentials unless they are told to
        options["anon"] = os.environ.get("AZURE_STORAGE_ANON", "").lower() in ("true", "t", "1")
    try:
        return with_retries(url, "opened", lambda: url_to_fs(url, **options))
    except ImportError:
        raise InputError(f'{url}: this needs an extra: pip install ".[{extra}]".') from None


def with_retries(place: str, what: str, ask: Callable[[], T]) -> T:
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

"""Reaching object storage through fsspec. Each store's own library finds its credentials, and retries."""

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

from cmma.common.errors import InputError, PassingError, is_disk_full
from cmma.config.sections import BUCKET_EXTRAS

T = TypeVar("T")
_DENIED = re.compile(r"permission|credential|forbidden|denied|authenticat|authoriz|\b40[13]\b", re.IGNORECASE)


def open_store(url: str) -> tuple[Any, str]:
    """The file system, and the URL's path in it."""
    from fsspec.core import url_to_fs

    extra, options = BUCKET_EXTRAS[url.partition(":")[0]], {"use_listings_cache": False}
    if extra == "azure":  # older versions of adlfs look for no credentials unless they are told to
        options["anon"] = os.environ.get("AZURE_STORAGE_ANON", "").lower() in ("true", "t", "1")
    try:
        return ask_store(url, "opened", lambda: url_to_fs(url, **options))
    except ImportError:
        raise InputError(f'{url}: this needs an extra: pip install ".[{extra}]".') from None


def ask_store(url: str, what: str, request: Callable[[], T]) -> T:
    """The request's answer. Of an error only the kind is passed on, as its text may hold a signature."""
    try:
        return request()
    except Exception as error:
        if isinstance(error, ImportError) or is_disk_full(error):
            raise
        kind, is_missing = type(error).__name__, isinstance(error, FileNotFoundError)
        is_denied = _DENIED.search(f"{kind} {error}".replace(url.partition("://")[2], ""))
    if is_denied:
        raise InputError(f"{url}: can't be {what}, as access is denied ({kind}). Check the store's credentials.")
    if is_missing:
        fault = PassingError if what == "read" else InputError
        raise fault(f"{url}: can't be {what}, as there is no such bucket or object.")
    raise PassingError(f"{url}: can't be {what}, as the store does not answer properly ({kind}).")

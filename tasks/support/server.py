"""The configured Prefect server: whether it answers, and the database URLs in its Secret blocks."""

from contextlib import suppress
from urllib.parse import urlsplit

import httpx
from prefect import get_client
from prefect.blocks.system import Secret
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from cmma.common.errors import BlockedError, InputError

_PATIENCE_SECONDS = 5


def is_up() -> bool:
    with suppress(httpx.HTTPError, httpx.InvalidURL, RuntimeError), temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
        client = get_client(httpx_settings={"timeout": _PATIENCE_SECONDS}, sync_client=True)
        return client.api_healthcheck() is None
    return False


def require_server() -> None:
    """With none configured, Prefect starts a temporary one."""
    if (url := get_current_settings().api.url) and not is_up():
        raise BlockedError(
            f"The configured Prefect server at {public(url)} does not answer. Start it; or run with PREFECT_API_URL= "
            "(empty) for a temporary one; or use `cmma analyze`, which needs none."
        ) from None


def public(url: str) -> str:
    """Without credentials."""
    scheme, _, rest = url.rpartition("://")
    return urlsplit(f"{scheme}://{rest.rpartition('@')[2]}")._replace(query="", fragment="").geturl()


def read_secret(name: str) -> str:
    require_server()
    try:
        block = Secret.load(name)
    except ValueError:
        raise InputError(f'url_secret: Prefect has no Secret block named "{name}". Create it under Blocks.') from None
    return str(block.get())  # type: ignore[union-attr]


def ui_address() -> str | None:
    """Of the configured server, without credentials."""
    settings = get_current_settings()
    return public(settings.ui_url or settings.api.url.removesuffix("/api")) if settings.api.url else None

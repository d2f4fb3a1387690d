"""Database URLs from Prefect Secret blocks."""

from prefect.blocks.system import Secret

from cmma.common.errors import InputError
from cmma.tasks.support.server import require_server


def read_secret(name: str) -> str:
    require_server()
    try:
        block = Secret.load(name)
    except ValueError:
        raise InputError(f'url_secret: Prefect has no Secret block named "{name}". Create it under Blocks.') from None
    return str(block.get())  # type: ignore[union-attr]

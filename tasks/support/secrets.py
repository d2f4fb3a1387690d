"""Database URLs from Prefect Secret blocks."""

from prefect.blocks.system import Secret

from cmma.common.errors import InputError


def read_secret(name: str) -> str:
    try:
        block = Secret.load(name)
    except ValueError:
        raise InputError(f'url_secret: Prefect has no Secret block named "{name}". Create it under Blocks.') from None
    return str(block.get())  # type: ignore[union-attr]

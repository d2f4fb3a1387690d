"""Causal Meta-Mediation Analysis: which metric causes the KPI to rise, from past A/B tests.

The names in `__all__` are the public Python interface. The submodules are not part of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmma.common.errors import InputError, NotEstimableError
from cmma.common.version import __version__ as __version__

if TYPE_CHECKING:
    from cmma.api import Result, analyze, fit, load_result, relevance

__all__ = ["InputError", "NotEstimableError", "Result", "analyze", "fit", "load_result", "relevance"]


def __getattr__(name: str) -> Any:
    """Load the interface on first use, so that `cmma --help` does not wait for NumPy and pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'cmma' has no attribute {name!r}")
    return getattr(import_module("cmma.api"), name)


def __dir__() -> list[str]:
    return __all__

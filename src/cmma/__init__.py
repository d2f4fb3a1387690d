"""Causal Meta-Mediation Analysis: which metric causes the KPI to rise, from past A/B tests.

The names in `__all__` are the public Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmma.common.errors import InputError, NotEstimableError

if TYPE_CHECKING:
    from cmma.api import analyze, load_result
    from cmma.result.model import Result
    from cmma.stats.public import fit, relevance

__all__ = ["InputError", "NotEstimableError", "Result", "analyze", "fit", "load_result", "relevance"]
__version__ = "0.1.0"

# Loaded on first use, so that `cmma --help` does not wait for NumPy and pandas.
_LAZY = {
    "Result": "cmma.result.model",
    "analyze": "cmma.api",
    "load_result": "cmma.api",
    "fit": "cmma.stats.public",
    "relevance": "cmma.stats.public",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'cmma' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__

"""One model from data that stays where it is.

The public API is this module, `fedcons.optim` and `fedcons.sklearn`. The rest is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from fedcons.errors import (
    AgentLostError,
    ConvergenceError,
    DivergedError,
    InputError,
    StalledError,
)

if TYPE_CHECKING:
    from fedcons.network.spawn import spawn
    from fedcons.training.saved_model import load

__version__ = "0.1.0"
__all__ = [
    "AgentLostError",
    "ConvergenceError",
    "DivergedError",
    "InputError",
    "StalledError",
    "load",
    "spawn",
]

_LAZY = {"spawn": "fedcons.network.spawn", "load": "fedcons.training.saved_model"}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which the launcher and `fedcons predict` never need.
    if name in _LAZY:
        return getattr(_import_module(_LAZY[name]), name)
    if name in ("optim", "sklearn"):
        return _import_module(f"fedcons.{name}")
    raise AttributeError(f"module 'fedcons' has no attribute {name!r}")

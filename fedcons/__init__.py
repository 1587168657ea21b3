"""One model from data that stays where it is.

The public API is this module, `fedcons.optim`, `fedcons.sklearn`, `fedcons.lightning` and
`fedcons.transformers`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from fedcons.errors import AgentLostError, ConvergenceError, DivergedError, InputError, StalledError

if TYPE_CHECKING:
    from fedcons.network.pooling.all_reduce import all_reduce
    from fedcons.network.spawn import spawn
    from fedcons.privacy.start import make_private
    from fedcons.racing.start import compare
    from fedcons.saved.model import load
    from fedcons.training.joining import join

__version__ = "0.1.0"
__all__ = [
    "AgentLostError",
    "ConvergenceError",
    "DivergedError",
    "InputError",
    "StalledError",
    "all_reduce",
    "compare",
    "join",
    "load",
    "make_private",
    "spawn",
]

#: The module of each function that is imported only when it is first used.
_LAZY = {
    "all_reduce": "fedcons.network.pooling.all_reduce",
    "compare": "fedcons.racing.start",
    "join": "fedcons.training.joining",
    "load": "fedcons.saved.model",
    "make_private": "fedcons.privacy.start",
    "spawn": "fedcons.network.spawn",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which the launcher and `fedcons predict` never need.
    if name in _LAZY:
        return getattr(_import_module(_LAZY[name]), name)
    if name in ("optim", "sklearn", "lightning", "transformers"):
        return _import_module(f"fedcons.{name}")
    raise AttributeError(f"module 'fedcons' has no attribute {name!r}")

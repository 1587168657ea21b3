"""Internal: one agent's run. `train` in `run.py` has it from top to bottom."""

import sys
from importlib import import_module
from types import ModuleType

#: A pickle of `fedcons.load`'s result from version 0.1 looks for its classes in these modules.
_OLD_MODULES = ("saved_model", "fit")
_NEW_HOMES = {"SavedModel": "fedcons.saved.model", "Fit": "fedcons.saved.model_file"}


class _MovedModule(ModuleType):
    """Stands in for one of the old modules, and imports a class from its new home on demand."""

    def __getattr__(self, name: str) -> type:
        if name not in _NEW_HOMES:
            raise AttributeError(name)
        return getattr(import_module(_NEW_HOMES[name]), name)


sys.modules.update({f"{__name__}.{old}": _MovedModule(old) for old in _OLD_MODULES})

"""Keeping old pickles open after the classes in them have moved."""

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType


def keep_old_names(homes: Mapping[str, str]) -> None:
    """Let pickle find classes under dotted names that they once had.

    `homes` maps each old name to the present one, which is imported only when a pickle asks for
    it. An old name that still exists is left as it is. Call this from a package that Python
    imports before it looks for the old module.
    """
    modules: dict[str, dict[str, str]] = {}
    for old, present in homes.items():
        module, _, name = old.rpartition(".")
        modules.setdefault(module, {})[name] = present
    for module, names in modules.items():
        try:
            found = import_module(module)
        except ModuleNotFoundError:
            found = sys.modules[module] = ModuleType(module)
        _forward(found, names)


def _forward(module: ModuleType, homes: Mapping[str, str]) -> None:
    """Give a module a `__getattr__` that fetches these names from their present homes."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, _, present = homes[name].rpartition(".")
        return getattr(import_module(home), present)

    vars(module)["__getattr__"] = find

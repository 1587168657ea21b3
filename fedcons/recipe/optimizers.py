"""The optimizers by their names in recipes, and the arguments that a recipe may give them."""

import inspect
from dataclasses import dataclass, field

from fedcons import optim
from fedcons.errors import InputError, nearest
from fedcons.optim.base import Optimizer
from fedcons.recipe.schema import Tree

_EXPORTS = [getattr(optim, name) for name in optim.__all__]
#: Every optimizer that `fedcons.optim` exports, by its `optimizer.name`.
OPTIMIZERS: dict[str, type[Optimizer]] = {
    export.label: export for export in _EXPORTS if issubclass(export, Optimizer)
}

#: Arguments of the classes that a recipe sets outside its `optimizer` section, and where.
_KEY_ELSEWHERE = {
    "topology": "topology",
    "timeout": "timeout",
    "weight_decay": "model.l2",
    "l1": "model.l1",
    "bounds": "model.bounds",
    "tol": "stop.tol",
    "max_steps": "stop.max_steps",
}
#: Parameters of the constructors that a recipe cannot set.
_NOT_IN_RECIPES = {"self", "params", "options", "equality", "inequality"}


def _parameters_of(name: str) -> list[str]:
    return list(inspect.signature(OPTIMIZERS[name].__init__).parameters)


def arguments_of(name: object) -> list[str]:
    """List the keys that the `optimizer` section may have beside this name, if it is known."""
    if name == "auto":
        return []
    if not isinstance(name, str) or name not in OPTIMIZERS:
        raise InputError(f"unknown optimizer.name '{name}'; {nearest(name, ['auto', *OPTIMIZERS])}")
    return [parameter for parameter in _parameters_of(name) if parameter not in _NOT_IN_RECIPES]


def _takes_constraints(name: str) -> bool:
    return "equality" in _parameters_of(name)


@dataclass
class Method:
    """A choice of optimizer with its arguments, from which the solver builds one.

    The name is a key of `OPTIMIZERS`, or is "auto" until solving/auto.py has chosen.
    """

    name: str
    arguments: Tree = field(default_factory=dict)
    #: Why `auto` chose it.
    reason: str | None = None

    @classmethod
    def from_section(cls, section: Tree, coupled: bool = False) -> "Method":
        """Check a recipe's `optimizer` section, for a problem that is `coupled` or has a model."""
        arguments = dict(section)
        name = arguments.pop("name", "auto")
        known = arguments_of(name)
        for key in arguments:
            if key not in known:
                hint = _hint_for_unknown(key, name, known)
                raise InputError(f"unknown key 'optimizer.{key}' for {name}; {hint}")
        if name != "auto":
            _require_suitable(name, coupled)
        return cls(name, arguments)


def _hint_for_unknown(key: str, name: str, known: list[str]) -> str:
    if key in _KEY_ELSEWHERE:
        return f"did you mean '{_KEY_ELSEWHERE[key]}'?"
    if name == "auto":
        return "choose a method with optimizer.name, since auto takes no arguments"
    if not known:
        return f"{name} takes no arguments"
    return nearest(key, known)


def _require_suitable(name: str, coupled: bool) -> None:
    """Refuse an optimizer that cannot solve this kind of problem."""
    if coupled and not _takes_constraints(name):
        able = ", ".join(other for other in OPTIMIZERS if _takes_constraints(other))
        raise InputError(f"{name} cannot solve a coupled problem; use one of {able}")
    if not coupled and not OPTIMIZERS[name].shares_model:
        raise InputError(f"{name} is for coupled problems, and this recipe has a model")

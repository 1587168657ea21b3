"""The optimizers by their recipe names and arguments."""

import inspect
from dataclasses import dataclass, field

from fedcons import optim
from fedcons.errors import InputError, nearest
from fedcons.optim.base import Optimizer
from fedcons.recipe.schema import Tree

_EXPORTS = [getattr(optim, name) for name in optim.__all__]
OPTIMIZERS: dict[str, type[Optimizer]] = {c.label: c for c in _EXPORTS if issubclass(c, Optimizer)}
#: Arguments that come from elsewhere in a recipe.
_ELSEWHERE = {"topology": "topology", "timeout": "timeout", "weight_decay": "model.l2"}
_ELSEWHERE |= {key: f"stop.{key}" for key in ("tol", "max_steps")}
_ELSEWHERE |= {key: f"model.{key}" for key in ("l1", "bounds")}
_NOT_IN_RECIPES = {"self", "params", "options", "equality", "inequality"}


def arguments_of(name: object) -> list[str]:
    if name == "auto":
        return []
    if not isinstance(name, str) or name not in OPTIMIZERS:
        raise InputError(f"unknown optimizer.name '{name}'; {nearest(name, ['auto', *OPTIMIZERS])}")
    names = inspect.signature(OPTIMIZERS[name].__init__).parameters
    return [key for key in names if key not in _NOT_IN_RECIPES]


def takes(name: str, argument: str) -> bool:
    return argument in inspect.signature(OPTIMIZERS[name].__init__).parameters


@dataclass
class Method:
    name: str
    arguments: Tree = field(default_factory=dict)
    #: Why `auto` chose it.
    reason: str | None = None

    @classmethod
    def of(cls, section: Tree, coupled: bool = False) -> "Method":
        """A recipe's `optimizer` section, checked."""
        arguments = dict(section)
        name = arguments.pop("name", "auto")
        known = arguments_of(name)
        for key in arguments.keys() - known:
            hint = nearest(key, known) if known else f"{name} takes no arguments"
            if key in _ELSEWHERE:
                hint = f"did you mean '{_ELSEWHERE[key]}'?"
            elif name == "auto":
                hint = "choose a method with optimizer.name, since auto takes no arguments"
            raise InputError(f"unknown key 'optimizer.{key}' for {name}; {hint}")
        if coupled and name != "auto" and not takes(name, "equality"):
            able = ", ".join(other for other in OPTIMIZERS if takes(other, "equality"))
            raise InputError(f"{name} cannot solve a coupled problem; use one of {able}")
        if not coupled and name != "auto" and not OPTIMIZERS[name].shares_model:
            raise InputError(f"{name} is for coupled problems, and this recipe has a model")
        return cls(name, arguments)

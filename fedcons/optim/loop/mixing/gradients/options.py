"""The options that schedulers change, on which agents that take one step must agree.

An agent that waits in `finish`, that lags, or that has had a shorter epoch, has a scheduler that is
behind the others'.
"""

import contextlib
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import torch

from fedcons.optim.numerics.parameters import Group

#: The options of one number. After those come the first two of `betas`.
_NAMES = ("lr", "momentum", "weight_decay")
_PER_GROUP = len(_NAMES) + 2


def read(groups: Sequence[Group]) -> np.ndarray:
    """Return all groups' options in one vector, with 0 for any that is not a number."""
    return np.array([_number(value) for group in groups for value in _values(group)])


def _values(group: Group) -> list[object]:
    betas = group.get("betas")
    first, second, *_ = (*betas, None, None) if isinstance(betas, tuple | list) else (None, None)
    return [*map(group.get, _NAMES), first, second]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, torch.Tensor) and value.numel() == 1)


def _number(value: object) -> float:
    return float(value) if _is_number(value) else 0.0  # type: ignore[arg-type]


@contextlib.contextmanager
def applied(groups: Sequence[Group], options: np.ndarray) -> Iterator[None]:
    """Give the groups these options for one step, where their own are others."""
    with contextlib.ExitStack() as undo:
        for place in np.flatnonzero(read(groups) != options).tolist():
            group, position = groups[place // _PER_GROUP], place % _PER_GROUP
            own, common = _values(group)[position], float(options[place])
            if isinstance(own, torch.Tensor):  # a compiled step would be compiled again for a float
                undo.callback(own.copy_, own.clone())
                own.fill_(common)
            elif position < len(_NAMES):
                undo.callback(group.update, {_NAMES[position]: own})
                group[_NAMES[position]] = common
            else:
                betas = list(group["betas"])
                undo.callback(group.update, betas=group["betas"])
                betas[position - len(_NAMES)] = common
                group["betas"] = tuple(betas)
        yield

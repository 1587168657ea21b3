"""Reading the local optimizer's lr and weight decay, and changing them for one step."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import optim

from fedcons.optim.numerics.parameters import Group

#: torch's optimizers that add weight decay to the gradient, unless their groups say otherwise.
_DECAY_BY_GRADIENT = frozenset(
    {"SGD", "Adam", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad", "Adadelta", "ASGD"}
)


def _has_decoupled_decay(local: optim.Optimizer, group: Group) -> bool:
    """Say whether weight decay shrinks the weights directly, as in AdamW."""
    torch_class = next(c for c in type(local).__mro__ if c.__module__.startswith("torch.optim"))
    if torch_class.__name__ not in _DECAY_BY_GRADIENT:
        return True
    return bool(group.get("decoupled_weight_decay"))


@dataclass(frozen=True)
class Rates:
    """The lr and the weight decay of each trained tensor."""

    lrs: np.ndarray
    #: The decay that is added to the gradient, and the decay that shrinks the weights directly.
    coupled_decays: np.ndarray
    decoupled_decays: np.ndarray


def rates_of(local: optim.Optimizer, group_indices: Sequence[int]) -> Rates:
    """Read the present rates of tensors that belong to the groups with these indices."""
    lrs, coupled, decoupled = np.zeros((3, len(local.param_groups)))
    for index, group in enumerate(local.param_groups):
        lrs[index] = group["lr"]
        decays = decoupled if _has_decoupled_decay(local, group) else coupled
        decays[index] = group.get("weight_decay") or 0
    return Rates(lrs[group_indices], coupled[group_indices], decoupled[group_indices])


@contextlib.contextmanager
def scaled_lr(
    local: optim.Optimizer, factor: float, lengthening: float, stepped: Sequence[torch.Tensor]
) -> Iterator[None]:
    """Multiply lr by both numbers for one step. Decoupled weight decay feels only `factor`.

    `stepped` has the tensors that the step will move.
    """
    if factor * lengthening == 1:
        yield
        return
    with contextlib.ExitStack() as undo:
        lrs = [group["lr"] * (factor * lengthening) for group in local.param_groups]
        for group, lr in zip(local.param_groups, lrs, strict=True):
            decay = group.get("weight_decay") if _has_decoupled_decay(local, group) else None
            if isinstance(lr, torch.Tensor):
                # A tensor lr is the mark of a compiled step, which any new number would recompile.
                undo.callback(group["lr"].copy_, group["lr"].clone())
                group["lr"].copy_(lr)
                if decay:
                    _offset_decay(group, float(lr * decay), lengthening, stepped)
                continue
            undo.callback(group.update, lr=group["lr"])
            group["lr"] = lr
            if decay:
                undo.callback(group.update, weight_decay=decay)
                group["weight_decay"] = decay / lengthening
        yield


def _offset_decay(
    group: Group, share: float, lengthening: float, stepped: Sequence[torch.Tensor]
) -> None:
    """Grow the weights beforehand, so that a decay by `share` leaves what an unlengthened would."""
    if share < 1:
        in_group = set(group["params"])
        for tensor in stepped:
            if tensor in in_group:
                tensor.mul_((1 - share / lengthening) / (1 - share))

"""What must be known of the torch optimizer that takes the local steps, and how it is driven."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import optim
from torch.optim.optimizer import ParamsT

from fedcons.errors import InputError
from fedcons.optim.numerics.parameters import Group

#: What `torch.optim.SGD` reads from a group, besides `lr` and `weight_decay`.
SGD_DEFAULTS: Group = {
    "momentum": 0.0,
    "dampening": 0.0,
    "nesterov": False,
    "maximize": False,
    "differentiable": False,
    "foreach": None,
    "fused": None,
}
#: torch's optimizers that add weight decay to the gradient, unless their groups say otherwise.
_DECAY_BY_GRADIENT = frozenset(
    {"SGD", "Adam", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad", "Adadelta", "ASGD"}
)


class BuiltinSGD(optim.SGD):
    """The local optimizer of a fedcons optimizer that was given parameters and wraps nothing.

    It holds the groups for both kinds of step, so unlike torch's SGD it lets `lr` be None.
    """

    def __init__(self, params: ParamsT, defaults: Group) -> None:
        optim.Optimizer.__init__(self, params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        # torch guards this against compilation, at the cost of a 1.5 s import that we never need.
        guarded = optim.Optimizer.add_param_group
        getattr(guarded, "__wrapped__", guarded)(self, param_group)


def is_wrapped(local: optim.Optimizer) -> bool:
    """Say whether the local optimizer is the user's own."""
    return not isinstance(local, BuiltinSGD)


def require_wrappable(local: optim.Optimizer) -> None:
    """Refuse, by name, an optimizer that cannot take the local steps."""
    name = type(local).__name__
    if isinstance(local, optim.LBFGS):
        raise InputError(
            "torch.optim.LBFGS searches along its own shard's loss; use fedcons's LBFGS"
        )
    if name in ("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer"):
        raise InputError(f"{name} communicates by itself; wrap the plain optimizer instead")
    for group in local.param_groups:
        if group.get("lr") is None:
            raise InputError(f"{name} has a group without lr, which the multipliers are scaled by")
        if group.get("differentiable"):
            raise InputError("differentiable=True cannot work: exchanges are not differentiable")


def normalises(local: optim.Optimizer) -> bool:
    """Say whether it divides by the gradient's root mean square, as Adam does."""
    is_like_adam = "betas" in local.defaults and "eps" in local.defaults
    return is_like_adam or isinstance(local, optim.RMSprop | optim.Adagrad)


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


def rates(local: optim.Optimizer, group_indices: Sequence[int]) -> Rates:
    """Read the present rates of tensors that belong to the groups with these indices."""
    lrs, coupled, decoupled = np.zeros((3, len(local.param_groups)))
    for index, group in enumerate(local.param_groups):
        lrs[index] = group["lr"]
        decays = decoupled if _has_decoupled_decay(local, group) else coupled
        decays[index] = group.get("weight_decay") or 0
    return Rates(lrs[group_indices], coupled[group_indices], decoupled[group_indices])


@contextlib.contextmanager
def scaled_lr(local: optim.Optimizer, factor: float, lengthening: float) -> Iterator[None]:
    """Multiply lr by both numbers for one step. Decoupled weight decay feels only `factor`."""
    if factor * lengthening == 1:
        yield
        return
    originals: list[tuple[Group, Group]] = [
        (group, {key: group[key] for key in ("lr", "weight_decay") if key in group})
        for group in local.param_groups
    ]
    try:
        for group in local.param_groups:
            group["lr"] = group["lr"] * (factor * lengthening)
            if group.get("weight_decay") and _has_decoupled_decay(local, group):
                group["weight_decay"] = group["weight_decay"] / lengthening
        yield
    finally:
        for group, values in originals:
            group.update(values)


def step_along(
    local: optim.Optimizer, tensors: Sequence[torch.Tensor], forces: Sequence[torch.Tensor | None]
) -> None:
    """Step with each force in place of its tensor's `.grad`, and then put the gradients back."""
    gradients = [tensor.grad for tensor in tensors]
    needs_sparse = isinstance(local, optim.SparseAdam)
    try:
        for tensor, force in zip(tensors, forces, strict=True):
            if needs_sparse and force is not None and not force.is_sparse:
                force = force.to_sparse(1)
            tensor.grad = force
        local.step()
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient

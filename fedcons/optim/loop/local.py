"""What must be known of the optimizer that takes the local steps."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import optim
from torch.optim.optimizer import ParamsT

from fedcons.errors import InputError
from fedcons.optim.numerics.parameters import Group

#: What `torch.optim.SGD` reads from a group, besides `lr` and `weight_decay`.
SGD_DEFAULTS: Group = {"momentum": 0.0, "dampening": 0.0, "nesterov": False, "maximize": False}
SGD_DEFAULTS |= {"differentiable": False, **dict.fromkeys(["foreach", "fused"])}
_COUPLED = ("SGD", "Adam", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad", "Adadelta", "ASGD")


class SGD(optim.SGD):
    """Holds the groups of an optimizer that was given parameters, in which `lr` may be None."""

    def __init__(self, params: ParamsT, defaults: Group) -> None:
        optim.Optimizer.__init__(self, params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        # torch guards this against compilation, at the cost of a 1.5 s import that we never need.
        guarded = optim.Optimizer.add_param_group
        getattr(guarded, "__wrapped__", guarded)(self, param_group)


def require_wrappable(local: optim.Optimizer) -> None:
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
    """Whether it divides by the gradient's root mean squared_norm, as Adam does."""
    return isinstance(local, optim.RMSprop | optim.Adagrad) or {"betas", "eps"} <= {*local.defaults}


def _decays_apart(local: optim.Optimizer, group: Group) -> bool:
    """Whether weight decay shrinks the weights directly, as in AdamW, and not by the gradient."""
    home = next(c for c in type(local).__mro__ if c.__module__.startswith("torch.optim"))
    return home.__name__ not in _COUPLED or bool(group.get("decoupled_weight_decay"))


def rates(local: optim.Optimizer) -> np.ndarray:
    """A row for each group: lr, the weight decay that is added to the gradient, and the other."""
    rows = np.zeros((len(local.param_groups), 3))
    for row, group in zip(rows, local.param_groups, strict=True):
        row[0], row[1 + _decays_apart(local, group)] = group["lr"], group.get("weight_decay") or 0
    return rows


@contextlib.contextmanager
def lengthened(local: optim.Optimizer, all_of_it: float, gradients: float) -> Iterator[None]:
    """Multiply the step by one factor, and its part that is not AdamW's decay by another too."""
    changed = local.param_groups if all_of_it * gradients != 1 else []
    kept = [{key: g[key] for key in g if key in ("lr", "weight_decay")} for g in changed]
    try:
        for group in changed:
            group["lr"] = group["lr"] * (all_of_it * gradients)
            if group.get("weight_decay") and _decays_apart(local, group):
                group["weight_decay"] = group["weight_decay"] / gradients
        yield
    finally:
        for group, values in zip(changed, kept, strict=True):
            group.update(values)


def step_along(
    local: optim.Optimizer, tensors: Sequence[torch.Tensor], forces: Sequence[torch.Tensor | None]
) -> None:
    gradients, sparse = [tensor.grad for tensor in tensors], isinstance(local, optim.SparseAdam)
    try:
        for tensor, force in zip(tensors, forces, strict=True):
            convert = sparse and force is not None and not force.is_sparse
            tensor.grad = force.to_sparse(1) if force is not None and convert else force
        local.step()
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient

"""One call of the local optimizer's `step`, along forces that stand in for the gradients."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import optim

from fedcons.optim.numerics.problem import Closure

# `torch.optim` hides its modules' names.
_TORCH_OPTIMIZER = import_module("torch.optim.optimizer")


def step_along(
    local: optim.Optimizer,
    tensors: Sequence[torch.Tensor],
    forces: Sequence[torch.Tensor | None],
    closure: Closure | None,
) -> None:
    """Step with each force in place of its tensor's `.grad`, and then put the gradients back."""
    gradients = [tensor.grad for tensor in tensors]
    try:
        put_in_grad(local, tensors, forces)
        with _unseen_by_global_hooks(local):
            if closure is None:
                local.step()
            else:
                local.step(closure=closure)
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient


def put_in_grad(
    local: optim.Optimizer, tensors: Sequence[torch.Tensor], forces: Sequence[torch.Tensor | None]
) -> None:
    needs_sparse = isinstance(local, optim.SparseAdam)
    for tensor, force in zip(tensors, forces, strict=True):
        if needs_sparse and force is not None and not force.is_sparse:
            force = force.to_sparse(1)
        tensor.grad = force


@contextlib.contextmanager
def _unseen_by_global_hooks(local: optim.Optimizer) -> Iterator[None]:
    """Global step hooks have seen the wrapper's step, of which this one is only a part."""
    registries = (
        _TORCH_OPTIMIZER._global_optimizer_pre_hooks,  # noqa: SLF001
        _TORCH_OPTIMIZER._global_optimizer_post_hooks,  # noqa: SLF001
    )
    replaced = [(hooks, key, hook) for hooks in registries for key, hook in hooks.items()]
    try:
        for hooks, key, hook in replaced:
            hooks[key] = partial(_call_unless_for, local, hook)
        yield
    finally:
        for hooks, key, hook in replaced:
            if key in hooks:
                hooks[key] = hook


def _call_unless_for(
    local: optim.Optimizer, hook: Callable[..., Any], stepping: optim.Optimizer, *args: object
) -> Any:
    return None if stepping is local else hook(stepping, *args)

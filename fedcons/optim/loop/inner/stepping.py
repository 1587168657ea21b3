"""One call of the local optimizer's `step`, along forces that stand in for the gradients."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import optim

from fedcons.optim.numerics.problem import Closure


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
        _step_without_global_hooks(local, **({} if closure is None else {"closure": closure}))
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


def _step_without_global_hooks(local: optim.Optimizer, **keywords: Any) -> None:
    """Step with only the optimizer's own hooks. The global ones have fired for its wrapper.

    A `step` that has been replaced on the object, as by a scheduler, is called as it is.
    """
    step: Any = type(local).step
    if "step" in vars(local) or not getattr(step, "hooked", False):
        local.step(**keywords)
        return
    arguments = (local,)
    for pre_hook in local._optimizer_step_pre_hooks.values():  # noqa: SLF001
        arguments, keywords = pre_hook(local, arguments, keywords) or (arguments, keywords)
    step.__wrapped__(*arguments, **keywords)
    for post_hook in local._optimizer_step_post_hooks.values():  # noqa: SLF001
        post_hook(local, arguments, keywords)

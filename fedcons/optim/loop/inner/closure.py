"""Handing a closure on to a local optimizer that needs one, as sharpness-aware ones do."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import optim

from fedcons.optim.loop.gradients import Forces
from fedcons.optim.loop.inner.stepping import put_in_grad
from fedcons.optim.loop.local import is_torchs_own
from fedcons.optim.loop.samples import sample, sample_places
from fedcons.optim.numerics.problem import Closure


@dataclass(frozen=True)
class Evaluation:
    """The user's closure, and what it returned when the step began."""

    closure: Closure
    loss: object

    @classmethod
    def of(cls, closure: Closure) -> "Evaluation":
        with torch.enable_grad():
            return cls(closure, closure())


def may_need_closure(local: optim.Optimizer) -> bool:
    """torch's own optimizers would only call it once, which has been done."""
    return not is_torchs_own(local) and "closure" in inspect.signature(type(local).step).parameters


class ForcesClosure:
    """The closure that the local optimizer gets for one step. It leaves forces in `.grad`.

    Most optimizers call it once, before they touch anything. That call costs nothing, since the
    user's closure has just run.
    """

    def __init__(
        self,
        local: optim.Optimizer,
        tensors: Sequence[torch.Tensor],
        forces: Sequence[torch.Tensor | None],
        evaluation: Evaluation,
        find_forces: Callable[[], Forces],
    ) -> None:
        """`find_forces` works new forces out from the gradients that are in `.grad`."""
        self._local = local
        self._tensors = tensors
        self._evaluation = evaluation
        self._find_forces = find_forces
        self._places = sample_places(tensors)
        #: A sample of the weights and the forces as the step begins. None after the first call.
        self._untouched: np.ndarray | None = self._sample(forces)

    def __call__(self) -> object:
        untouched, self._untouched = self._untouched, None
        gradients = [tensor.grad for tensor in self._tensors]
        if untouched is not None and np.array_equal(untouched, self._sample(gradients)):
            return self._evaluation.loss
        for tensor in self._tensors:  # or the new gradient would be added to a force
            tensor.grad = None
        loss = Evaluation.of(self._evaluation.closure).loss
        with torch.no_grad():
            put_in_grad(self._local, self._tensors, self._find_forces().tensors)
        return loss

    def _sample(self, forces: Sequence[torch.Tensor | None]) -> np.ndarray:
        dense = [None if force is None or force.is_sparse else force for force in forces]
        return np.stack([sample(self._tensors, self._places), sample(dense, self._places)])

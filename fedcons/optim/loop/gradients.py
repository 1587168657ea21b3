"""The forces that stand in for the gradients during a local step. `.grad` is left as it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from fedcons.optim.loop.clipping import Clipping, GradientWatch
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.replica.pieces import pieces, squared_norm, squared_norms

#: An agent makes up for at most so many steps, or for so many periods' steps if those are more.
_MOST_OWED_STEPS, _MOST_OWED_PERIODS = 32, 4
#: A tensor's moves show its speed once it has been in so many steps in a row.
_STEADY = 32


@dataclass(frozen=True)
class Forces:
    """What the local optimizer steps along."""

    #: For each trained tensor its force, or None if the local optimizer should leave it alone.
    tensors: list[torch.Tensor | None]
    #: Those of g − μ, before any clipping.
    squared_norms: np.ndarray
    #: Dividing the tensors by this brings them to the unit of the multipliers.
    unit: float = 1.0


@dataclass
class Uses:
    """Counts each tensor's steps, so that all agents take as many, and none while it is idle.

    An agent that lacks a gradient cannot know yet whether another has one. So it leaves the tensor
    alone, and learns from the next exchange whether it owes a step. It takes that, on a gradient of
    zero, when it next lacks one. Each array has an entry for each trained tensor. The fields are
    part of the saved state.
    """

    #: The steps that count, which every agent is to take.
    counted: np.ndarray
    #: This agent's steps on a gradient that are still to be counted, and the steps that it owes.
    ahead: np.ndarray
    owed: np.ndarray
    #: How many steps in a row this agent must still give it, for its moves to show a speed.
    unsteady_for: np.ndarray
    #: Whether it went without a step in the last period in which any tensor took one.
    is_idle: np.ndarray

    @classmethod
    def before_any_step(cls, tensors: int) -> "Uses":
        counted, ahead, owed, unsteady_for = np.zeros((4, tensors))
        return cls(counted, ahead, owed, unsteady_for, is_idle=np.zeros(tensors, bool))

    def inherit(self, index: int, earlier: "Uses", earlier_index: int) -> None:
        for name, values in vars(self).items():
            values[index] = getattr(earlier, name)[earlier_index]

    def record_step(self, has_gradient: np.ndarray, is_left_out: np.ndarray) -> None:
        self.ahead += has_gradient
        self.unsteady_for = np.where(is_left_out, _STEADY, np.maximum(self.unsteady_for - 1, 0))
        self.owed -= ~(has_gradient | is_left_out)

    def count(self, steps: np.ndarray) -> None:
        """Count so many more steps. At an agent that is away, `ahead` may fall below 0."""
        self.counted += steps
        self.ahead -= steps
        if steps.any():
            self.is_idle = steps == 0

    def settle(self, period: int) -> None:
        """Owe the counted steps for which this agent had no gradient. `period` is `local_steps`."""
        most = max(_MOST_OWED_STEPS, _MOST_OWED_PERIODS * period)
        self.owed = np.minimum(self.owed + np.maximum(-self.ahead, 0), most)
        self.ahead = np.clip(self.ahead, 0, most)


class Gradients:
    """The gradients in `.grad` of an agent that is alone, and so has no multipliers."""

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = tensors
        #: What each gradient is multiplied by: the agent's weight, over any loss scale.
        self.factor = 1.0
        #: For each tensor, whether this step's gradient is missing and does not count as zero.
        self.is_left_out = np.zeros(len(tensors), dtype=bool)

    def factor_to_undo(
        self, watch: GradientWatch, scaling: LossScaling | None, personal: Sequence[torch.Tensor]
    ) -> float:
        """Return what this step's gradients are to be divided by, since `clipped` stands in.

        A loop that clips by the norm counts the `personal` parameters' gradients too.
        """
        return 1.0

    def clipped(self, forces: Forces, spread: float) -> Forces:
        """Clip the forces in place, if the loop clips. `Clipping.force_factors` has `spread`."""
        return forces

    def begin(self, factor: float) -> None:
        """Start a step in which each gradient is multiplied by `factor`."""
        self.factor = factor

    def of(self, index: int) -> torch.Tensor | None:
        """Return one tensor's gradient, before `factor`."""
        return self._tensors[index].grad

    def less_multipliers(self, may_be_changed: bool = False) -> Forces:
        """Return g − μ. It may be `.grad` itself, unless the caller says that it will change it."""
        forces = [self.of(index) for index in range(len(self._tensors))]
        if may_be_changed:
            forces = [None if force is None else force.to_dense() for force in forces]
        if may_be_changed or self.factor != 1:
            forces = [None if force is None else force * self.factor for force in forces]
        return Forces(forces, squared_norms(forces))

    def after_step(self) -> None:
        """The local optimizer has stepped, and `.grad` still holds the gradients."""


class CorrectedGradients(Gradients):
    """Works out g − μ in memory of its own.

    Mixing calls `correct_piece` as soon as it has moved a piece's multipliers, while they are still
    in the processor's cache. `less_multipliers` then does whatever is left.
    """

    def __init__(
        self,
        tensors: Sequence[torch.Tensor],
        multipliers: Multipliers,
        uses: Uses,
        clipping: Clipping,
        spare: Sequence[torch.Tensor] | None,
    ) -> None:
        """`spare` is CPU memory, in the tensors' shapes, that is free during a local step."""
        super().__init__(tensors)
        self._multipliers = multipliers
        self._uses = uses
        self._clipping = clipping
        #: Whether this step has undone the loop's factor. News of clipping may come in mid-step.
        self._is_undone = False
        self._forces = [
            spare[k] if spare and t.is_cpu and t.is_contiguous() else torch.empty_like(t)
            for k, t in enumerate(tensors)
        ]
        self._force_pieces = [pieces(force) for force in self._forces]
        self.begin(1.0)

    def factor_to_undo(
        self, watch: GradientWatch, scaling: LossScaling | None, personal: Sequence[torch.Tensor]
    ) -> float:
        factor, tensors = watch.factor(scaling), [*self._tensors, *personal]
        self._clipping.record(factor, tensors, scaling.inverse_scale if scaling else 1)
        self._is_undone = self._clipping.is_found
        return factor if self._is_undone else 1.0

    def clipped(self, forces: Forces, spread: float) -> Forces:
        if not (self._is_undone and math.isfinite(forces.squared_norms.sum())):
            return forces
        # The method may have added to the forces since their norms were taken.
        length = math.sqrt(squared_norms(forces.tensors).sum())
        factor, unit = self._clipping.force_factors(length, spread)
        for force in forces.tensors:
            if force is not None and factor != 1:
                force.mul_(factor)
        return replace(forces, unit=unit)

    def begin(self, factor: float) -> None:
        super().begin(factor)
        self._squared_norms = np.zeros(len(self._tensors))
        #: The pieces of each gradient that `correct_piece` has worked on, by its tensor's index.
        self._gradient_pieces: dict[int, Sequence[torch.Tensor]] = {}

    def correct_piece(self, index: int, piece: int, correction: torch.Tensor | None) -> None:
        """Work out one piece of a force, if that pays. Pieces must come in order."""
        whole_gradient = self._tensors[index].grad
        if whole_gradient is None or not _goes_in_pieces(whole_gradient):
            return
        if piece == 0:
            self._gradient_pieces[index] = pieces(whole_gradient)
        force = self._force_pieces[index][piece]
        gradient = self._gradient_pieces[index][piece]
        if correction is None:
            torch.mul(gradient, self.factor, out=force)
        else:
            torch.add(correction, gradient, alpha=self.factor, out=force)
        self._squared_norms[index] += squared_norm(force)

    def less_multipliers(self, may_be_changed: bool = False) -> Forces:
        """A missing gradient counts as zero only if this agent owes the tensor a step."""
        self.is_left_out = ~self._has_gradient() & (self._uses.owed == 0)
        is_left_out = self.is_left_out.tolist()
        whole = []
        for index, tensor in enumerate(self._tensors):
            if is_left_out[index] or index in self._gradient_pieces:
                continue
            if tensor.grad is not None and _goes_in_pieces(tensor.grad):
                self._correct_in_pieces(index)
            else:
                self._correct_whole(index)
                whole.append(index)
        self._squared_norms[whole] = squared_norms([self._forces[index] for index in whole])
        norms = self._squared_norms
        self.begin(self.factor)  # since a closure, or a slow agent, may ask again
        forces = [None if out else f for f, out in zip(self._forces, is_left_out, strict=True)]
        return Forces(forces, norms)

    def after_step(self) -> None:
        self._uses.record_step(self._has_gradient(), self.is_left_out)

    def _has_gradient(self) -> np.ndarray:
        return np.array([tensor.grad is not None for tensor in self._tensors])

    def _correct_in_pieces(self, index: int) -> None:
        correction = self._multipliers.corrections[index]
        parts = None if correction is None else pieces(correction)
        for piece in range(len(self._force_pieces[index])):
            self.correct_piece(index, piece, parts[piece] if parts else None)

    def _correct_whole(self, index: int) -> None:
        gradient, force = self._tensors[index].grad, self._forces[index]
        correction = self._multipliers.corrections[index]
        if correction is not None and gradient is not None and not gradient.is_sparse:
            torch.add(correction, gradient, alpha=self.factor, out=force)  # which rounds once
            return
        force.copy_(force.new_zeros(()) if correction is None else correction)
        if gradient is not None:
            force.add_(gradient, alpha=self.factor)


def _goes_in_pieces(gradient: torch.Tensor) -> bool:
    """Pieces suit a processor's cache. Other devices are better given a whole tensor at once."""
    return gradient.is_cpu and not gradient.is_sparse

"""What a loop brings to an exchange of gradients, and what it gets back."""

from dataclasses import dataclass

import numpy as np
import torch

from fedcons.optim import state
from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.mixing.gradients.summing import Mean


@dataclass(frozen=True)
class Offer:
    """What a loop that is in a step brings to an exchange."""

    #: The step's number, from 1.
    number: int
    #: What `.grad` is multiplied by, besides the agent's weight. It is 0 if `.grad` is of no use.
    factor: float = 0.0
    #: What the loop has multiplied `.grad` by, in clipping it.
    clipped_by: float = 1.0
    has_closure: bool = False
    #: Whether the mean goes back to the loop, which may change it before the step.
    is_held: bool = False
    #: Whether the local optimizer has asked for it, in the middle of a step.
    is_inner: bool = False


@dataclass
class MeanStep:
    """One exchange's mean, and all else that an agent needs to take the same step as the rest."""

    mean: Mean
    #: For each tensor, whether any agent had a gradient.
    is_used: np.ndarray
    number: int
    options: np.ndarray
    has_closure: bool
    #: Whether any agent's gradient was not finite, and so was left out.
    is_broken: bool
    #: What the loops have multiplied the mean by. It is None until they have told.
    factor: float | None
    #: The exchange's number, and unless this agent was compared in it, the others' sketch.
    exchange: int
    sketch: np.ndarray | None

    def packed(self, is_first: bool) -> state.Packed:
        """Describe it for an agent that is fetching the model."""
        return {**vars(self), "mean": self.mean.packed(is_first)}


class MeanGradients(Gradients):
    """The agents' mean gradient, or `.grad` once the loop has been given that mean."""

    means: list[torch.Tensor | None] | None = None
    #: Whether the forces must come with their norms, which only the test of `tol` reads.
    gives_norms = False

    def use(self, means: list[torch.Tensor | None] | None, factor: float) -> None:
        self.means = means
        self.begin(factor)

    def of(self, index: int) -> torch.Tensor | None:
        return super().of(index) if self.means is None else self.means[index]

    def less_multipliers(self, may_be_changed: bool = False) -> Forces:
        if self.means is None or may_be_changed or self.gives_norms or self.factor != 1:
            return super().less_multipliers(may_be_changed)
        return Forces(self.means, np.zeros(len(self.means)))  # its terms were found finite

"""What the engine asks of a method."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.settings import LoopSettings


class LoopMethod(ABC):
    """Says what an agent steps along, and what it learns from its distance to the others."""

    #: Whether `multiplier_steps` can be other than 0.
    has_multipliers = True

    def __init__(self, local_step: LocalStep, settings: LoopSettings) -> None:
        self._local_step = local_step
        self._settings = settings
        #: What the method remembers of each trained tensor, by its index. It is part of the state.
        self.memory: dict[int, torch.Tensor] = {}

    @abstractmethod
    def forces(self, gradients: Gradients) -> Forces:
        """Return what the local optimizer steps along. It may be asked twice in one step."""

    @abstractmethod
    def multiplier_steps(self, rate: float | np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Return how far each tensor's μ falls for a unit of its distance from the others.

        The way of mixing chooses the `rate`, measures the `stiffness`, and finds the distance.
        """

    def lr_factor(self, step: int) -> float:
        """Return what lr is multiplied by in the step with this number, from 1."""
        return 1.0

    def after_step(self, gradients: Gradients) -> None:  # noqa: B027 (most have nothing to do)
        """The local optimizer has stepped, and `.grad` still holds the gradients."""

    def after_mixing(self) -> None:  # noqa: B027
        """An exchange has been applied to the parameters."""

    def after_restart(self) -> None:  # noqa: B027
        """The parameters have been replaced outside an exchange, as by `average`."""

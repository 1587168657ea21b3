"""The multipliers of a mini-batch loop."""

from collections.abc import Sequence

import torch


class Multipliers:
    """One agent's multipliers μ, held as the correction −μ that is added to each gradient.

    They must add up to 0 over the agents, since only then is a fixed point the pooled optimum.
    The way of mixing moves them, and keeps that true.
    """

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = tensors
        #: −μ for each tensor. None stands for zeros, and saves their memory.
        self.corrections: list[torch.Tensor | None] = [None] * len(tensors)
        #: Whether this agent has set its own to 0, and the others have yet to follow. Until they
        #: do, the multipliers do not add up to 0. It is part of the saved state.
        self.is_reset_due = False

    def zero(self, everywhere: bool) -> None:
        """`everywhere` says that every agent does so at this exchange."""
        self.is_reset_due = not everywhere
        for correction in self.corrections:
            if correction is not None:
                correction.zero_()

    def allocate(self, index: int) -> torch.Tensor:
        """Return a tensor's correction, which starts as zeros if there is none yet."""
        correction = self.corrections[index]
        if correction is None:
            tensor = self._tensors[index]
            # Half precision would lose a correction's small changes.
            wide = torch.promote_types(tensor.dtype, torch.float32)
            correction = self.corrections[index] = torch.zeros_like(tensor, dtype=wide)
        return correction

    def copy_from(self, corrections: Sequence[torch.Tensor | None]) -> None:
        for index, correction in enumerate(corrections):
            if correction is not None:
                self.allocate(index).copy_(correction)

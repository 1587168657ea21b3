"""g − μ, which stands in for each gradient during a local step. `.grad` is left as it is."""

from collections.abc import Sequence

import numpy as np
import torch

from fedcons.optim.loop.neighbours import pieces, squared_norm


class Forces:
    """They are worked out piece by piece, if possible while an exchange has the piece in cache."""

    def __init__(
        self, tensors: Sequence[torch.Tensor], spare: Sequence[torch.Tensor] | None
    ) -> None:
        self._tensors = tensors
        self._buffers = [
            spare[k] if spare and t.is_cpu and t.is_contiguous() else torch.empty_like(t)
            for k, t in enumerate(tensors)
        ]
        self._pieces = list(map(pieces, self._buffers))
        #: −μ, for each tensor that has been pulled.
        self.corrections: list[torch.Tensor | None] = [None] * len(tensors)
        #: Whether any agent nearby has had a gradient for the tensor.
        self.used = np.zeros(len(tensors), dtype=bool)
        self.begin(1.0)

    def correction(self, k: int) -> torch.Tensor:
        if (found := self.corrections[k]) is None:  # half precision would lose its small changes
            wide = torch.promote_types(self._tensors[k].dtype, torch.float32)
            found = self.corrections[k] = torch.zeros_like(self._tensors[k], dtype=wide)
        return found

    def begin(self, factor: float | None) -> None:
        """For a step in which the gradients count `factor` times, or with None are not used."""
        self._factor, self._wanted = factor or 0.0, factor is not None
        self.squares = np.zeros(len(self._tensors))
        self._gradients: dict[int, Sequence[torch.Tensor]] = {}

    def work_on(self, k: int, n: int, correction: torch.Tensor | None) -> None:
        """Piece n of tensor k, if it has a dense gradient."""
        if (gradient := self._tensors[k].grad) is None or gradient.is_sparse or not self._wanted:
            return
        if n == 0:
            self._gradients[k] = pieces(gradient)
        force, gradient = self._pieces[k][n], self._gradients[k][n]
        if correction is None:
            torch.mul(gradient, self._factor, out=force)
        else:
            torch.add(correction, gradient, alpha=self._factor, out=force)
        self.squares[k] += squared_norm(force)

    def finish(self) -> list[torch.Tensor | None]:
        """A missing gradient counts as zero, unless no agent nearby has ever had one."""
        for k, (tensor, force) in enumerate(zip(self._tensors, self._buffers, strict=True)):
            gradient, correction = tensor.grad, self.corrections[k]
            self.used[k] |= gradient is not None
            if k in self._gradients or not self.used[k]:
                continue
            if gradient is not None and not gradient.is_sparse:
                parts = None if correction is None else pieces(correction)
                for n in range(len(self._pieces[k])):
                    self.work_on(k, n, parts[n] if parts else None)
                continue
            force.copy_(force.new_zeros(()) if correction is None else correction)
            if gradient is not None:
                force.add_(gradient, alpha=self._factor)
            self.squares[k] = squared_norm(force)
        self._gradients = {}
        return [
            force if used else None for force, used in zip(self._buffers, self.used, strict=True)
        ]

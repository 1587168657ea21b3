"""What the local steps show, on a sample of each tensor's values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

#: Values sampled of a tensor, those of them that are the same at every agent, and signs sent.
_SAMPLE, _FIXED, _SIGNS = 320, 256, 2048
_MEMORY = 0.95
#: The most that a step is lengthened: √N for the 16 agents that it has been measured on.
_LONGEST = 4.0


def _take(tensor: torch.Tensor, places: np.ndarray) -> np.ndarray:
    if tensor.is_cpu and tensor.dtype != torch.bfloat16 and tensor.is_contiguous():
        return tensor.numpy(force=True).take(places)  # a fifth of torch's overhead
    return tensor.take(torch.from_numpy(places).to(tensor.device)).double().numpy(force=True)


@dataclass
class Readings:
    """The arrays have a value for each tensor."""

    #: Where each is sampled.
    places: np.ndarray
    #: Running sums of |force|² and of |move / lr|².
    forces: np.ndarray
    moves: np.ndarray
    #: The lr that stiffness is reckoned at, and the largest so far.
    lrs: np.ndarray
    peaks: np.ndarray
    #: The signs of the latest force, and how often neighbours' signs agree beyond chance.
    signs: np.ndarray
    agreement: float = 1.0

    def inherit(self, k: int, other: "Readings", theirs: int) -> None:
        self.agreement = other.agreement
        for name in ("places", "forces", "moves", "lrs", "peaks"):
            getattr(self, name)[k] = getattr(other, name)[theirs]


class Gauge:
    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        # A large prime scatters the places, where a stride could stay in one column.
        places = np.arange(_SAMPLE) * 2_654_435_761 % np.array([[t.numel()] for t in tensors])
        self._columns = 8 * min(_FIXED // 8, max(1, _SIGNS // 8 // len(tensors)))
        signs = np.zeros(len(tensors) * self._columns, dtype=np.int8)
        forces, moves, lrs, peaks = np.zeros((4, len(tensors)))
        self.readings = Readings(places, forces, moves, lrs, peaks, signs)

    def sample(self, tensors: Sequence[torch.Tensor | None]) -> np.ndarray:
        rows = np.zeros(self.readings.places.shape)
        for row, tensor, places in zip(rows, tensors, self.readings.places, strict=True):
            if tensor is not None:
                row[:] = _take(tensor, places)
        return rows

    def sample_forces(
        self, forces: Sequence[torch.Tensor | None], squares: np.ndarray
    ) -> np.ndarray:
        """A tensor with few values in use, such as an embedding, is sampled at its largest."""
        known, rows = self.readings, self.sample(forces)
        for k in np.flatnonzero((known.moves == 0) & (squares > 0) & ~rows.any(axis=1)).tolist():
            if (force := forces[k]) is not None:
                largest = force.abs().flatten().topk(min(force.numel(), _SAMPLE - _FIXED)).indices
                known.places[k, -len(largest) :] = largest.cpu().numpy()
                rows[k] = _take(force, known.places[k])
        return rows

    def note(self, force: np.ndarray, move: np.ndarray, lrs: np.ndarray) -> None:
        known, squares = self.readings, np.square(move).sum(axis=1)
        seen = (lrs > 0) & (squares > 0) & np.isfinite(squares)
        known.forces[seen] = _MEMORY * known.forces[seen] + np.square(force[seen]).sum(axis=1)
        known.moves[seen] = _MEMORY * known.moves[seen] + squares[seen] / lrs[seen] ** 2
        # Disagreement outlasts a sudden fall of lr, and must not be divided by the new value.
        known.peaks = np.maximum(known.peaks, lrs)
        known.lrs = np.maximum(lrs, np.maximum(0.98 * known.lrs, 0.01 * known.peaks))
        known.signs = np.sign(force[:, : self._columns]).astype(np.int8).ravel()

    def stiffness(self) -> np.ndarray:
        """r, the force per unit of move: 1/lr for plain SGD. It is 0 until a tensor has moved."""
        known = self.readings
        return np.nan_to_num(np.sqrt(known.forces / known.moves) / known.lrs, posinf=0)

    def compare(self, own: np.ndarray, theirs: np.ndarray, steps: int) -> None:
        """Set the neighbours' signs, a row each, against this agent's, after so many steps."""
        if both := np.count_nonzero(products := theirs * own):
            weight = min(0.5, 1 - _MEMORY**steps)
            self.readings.agreement += weight * (products.sum() / both - self.readings.agreement)

    def lengthening(self, agents: int) -> float:
        """How much further Adam would go if it divided by the size of the agents' mean gradient.

        That is √N where gradients are all noise, and 1 where they are all alike.
        """
        correlation = math.sin(math.pi / 2 * max(self.readings.agreement, 0))
        return min(_LONGEST, math.sqrt(agents / (1 + (agents - 1) * correlation)))

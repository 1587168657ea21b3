"""Sketches of the weights, by which agents notice that they have parted.

Unlike processors round in different ways, and a loop may change the weights at one agent alone.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from fedcons.optim.loop.mixing.summary import sketch
from fedcons.optim.loop.samples import sample, sample_places
from fedcons.optim.numerics.verdict import ratio

#: An exchange compares so many tensors at most, in turn, at so many places, in so many numbers.
MOST_TENSORS, _PLACES, _SKETCH_SIZE = 64, 64, 16
#: A relative distance that rounding in float32 takes tens of thousands of steps to reach.
_TOLERANCE = 1e-5
#: The rounding of a mean of equal sketches.
_NOTHING = 1e-14


class WeightSketches:
    """Folds a sample of the weights into a few numbers, which ride on the exchange."""

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        self._tensors = tensors
        self._turns = math.ceil(len(tensors) / MOST_TENSORS)
        self._places = sample_places(tensors)[:, :_PLACES].copy()
        dtypes = {tensor.dtype for tensor in tensors}
        self._tolerance = max(_TOLERANCE, *(torch.finfo(dtype).eps for dtype in dtypes))

    def own(self, exchange: int) -> np.ndarray:
        """Sketch the tensors whose turn it is in the exchange with this number."""
        turn = slice(exchange % self._turns, None, self._turns)
        return sketch(sample(self._tensors[turn], self._places[turn]).ravel(), _SKETCH_SIZE)

    def sample_gradients(self) -> np.ndarray:
        turn = slice(0, None, self._turns)
        return sample([tensor.grad for tensor in self._tensors[turn]], self._places[turn])

    @staticmethod
    def words(own: np.ndarray | None) -> np.ndarray:
        """Return what this agent adds to the sum. None is for one that is not to be compared."""
        return np.zeros(_SKETCH_SIZE + 2) if own is None else np.concatenate([[1, own @ own], own])

    @staticmethod
    def mean(total: np.ndarray) -> np.ndarray | None:
        return total[2:] / total[0] if total[0] else None

    def have_parted(self, total: np.ndarray) -> bool:
        """Judge by the variance of the sketches, which every agent finds alike."""
        if (mean := self.mean(total)) is None:
            return False
        squared_length = math.fsum(mean * mean)
        return not total[1] / total[0] - squared_length <= self._tolerance**2 * squared_length

    @staticmethod
    def distance(own: np.ndarray, mean: np.ndarray) -> float:
        distance = ratio(float(np.linalg.norm(own - mean)), float(np.linalg.norm(mean)))
        return 0.0 if distance < _NOTHING else distance

    def is_astray(self, exchange: int, mean: np.ndarray) -> bool:
        """Say whether this agent's weights are others than those that an exchange compared."""
        return not self.distance(self.own(exchange), mean) <= self._tolerance

"""Changes that a loop makes to the weights between two steps, such as a clamp or a rollback.

"Weights that change between steps" in docs/methods.md states the rule.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedcons.optim import state
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.samples import Sample, read_samples

#: Four bits round off about a tenth of a move. Of a change that is so many times longer than the
#: steps, they would lose more than the steps have gained.
_JUMP = 10
#: A value that is not finite counts as having this size.
_HUGE = 1e30


@dataclass(frozen=True)
class Change:
    """What a loop has done to the weights since the optimizer last had them."""

    #: For each tensor that is watched, whether it has changed.
    tensors: np.ndarray
    #: Whether the change is longer than the weights themselves, before or after it.
    is_new_model: bool


@dataclass
class ChangesInPeriod:
    """What has happened since the last exchange. The fields are part of the saved state."""

    has_changed: bool = False
    #: The summed lengths of the changes, but for clamps, and of the local steps.
    changes: float = 0.0
    steps: float = 0.0

    @property
    def outweigh_steps(self) -> bool:
        return self.changes > self.steps

    @property
    def has_jumped(self) -> bool:
        return self.changes > _JUMP * self.steps


class OutsideChanges:
    """Compares a sample of the weights, as one call left them, with what the next call finds."""

    def __init__(self, local_step: LocalStep, most_watched: float) -> None:
        """It watches so many tensors at most, spread over the model. One alone need watch none."""
        self._is_watched = most_watched > 0
        stride = max(1, math.ceil(len(local_step.tensors) / (most_watched or 1)))
        self._watched = slice(None, None, stride)
        self._local_step = local_step
        #: The weights as the last call found them, if it looked, and as it left them.
        self._found: np.ndarray | None = None
        self._left: Sample | None = None
        self.period = ChangesInPeriod()

    def remember(self) -> None:
        """Note the weights that the loop gets back."""
        if self._is_watched:
            self._left = self._sample()

    def find(self) -> Change | None:
        """Return any change since then. It tells of each only once."""
        if self._left is None:
            return None
        left, found = read_samples(self._left, self._sample())
        earlier, self._found, self._left = self._found, found, None
        if np.array_equal(left, found):
            return None
        left, found = np.nan_to_num([left, found], nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        length = float(np.linalg.norm(found - left))
        self.period.has_changed |= length > 0
        if earlier is None or not _is_clamp(earlier, left, found):
            self.period.changes += length
        is_new_model = length > min(np.linalg.norm(left), np.linalg.norm(found))
        return Change((found != left).any(axis=1), bool(is_new_model))

    def begin_period(self) -> None:
        """Call it once the changes so far have gone into an exchange, or have been given up."""
        self.period = ChangesInPeriod()

    def _sample(self) -> Sample:
        step, watched = self._local_step, self._watched
        return Sample(step.tensors[watched], step.statistics.places[watched])

    def snapshot(self) -> state.Packed:
        """A change may have been made just before the state is saved, and is found on resuming."""
        left = None if self._left is None else read_samples(self._left)[0]
        saved = {"period": self.period, "found": self._found, "left": left}
        return {name: state.pack(value) for name, value in saved.items()}

    def restore(self, saved: state.Packed) -> None:
        state.restore(self.period, saved["period"])
        self._found = state.unpack(saved["found"])
        if saved["left"] is not None:
            self._left = self._sample()
            read_samples(self._left)[0][:] = state.unpack(saved["left"])


def _is_clamp(before_step: np.ndarray, after_step: np.ndarray, found: np.ndarray) -> bool:
    """Say whether a change takes back part of the last step, value by value, and not all of it."""
    is_between = (found - before_step) * (found - after_step) <= 0
    return bool(is_between.all() and not np.array_equal(found, before_step))

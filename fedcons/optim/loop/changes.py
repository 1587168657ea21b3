"""Noticing that the user has replaced the weights between two steps, as in a rollback."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.loop.counting.own_steps import OwnSteps
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.samples import Sample, read_samples

#: A reload changes the weights by at least these shares of their last step, and of their length.
_SHARE_OF_STEP, _SHARE_OF_WEIGHTS = 0.9, 1e-3
#: It is also so many times larger than the changes that the loop makes out of habit.
_BEYOND_HABIT = 10.0
#: A habit is forgotten after so many steps without a change. Each change lets it fade a little.
_STEPS_TO_FORGET = 16
_FADING = 0.8


@dataclass
class Habit:
    """The changes that a loop makes between its steps as a matter of course, such as clamping.

    The fields are part of the saved state.
    """

    #: About the length of the largest recent change. None until one step has shown what is usual.
    length: float | None = None
    steps_since_change: int = 0

    def is_exceeded_by(self, change: float) -> bool:
        return self.length is not None and change > _BEYOND_HABIT * self.length

    def record(self, change: float) -> None:
        self.steps_since_change = 0 if change else self.steps_since_change + 1
        if self.length is None or self.steps_since_change >= _STEPS_TO_FORGET:
            self.length = change
        elif change:
            self.length = max(change, _FADING * self.length)


class ReloadWatch:
    """Compares a sample of the weights, as one call left them, with what the next call finds.

    The multipliers, and any exchange that is under way, belong to the weights from before a reload.
    Applied to the new ones, they would spoil them.
    """

    def __init__(self, local_step: LocalStep, own_steps: OwnSteps | None) -> None:
        """`own_steps` is told which tensors a reload has changed."""
        self._own_steps = own_steps
        self._local_step = local_step
        self._left: Sample | None = None
        self.habit = Habit()

    def remember(self) -> None:
        """Note the weights that the user gets back."""
        self._left = self._sample()

    def finds_reload(self) -> bool:
        """Say whether they have been replaced since then. It tells of each reload only once."""
        if self._left is None:
            return False
        left, found = read_samples(self._left, self._sample())
        self._left = None
        change = float(np.nan_to_num(np.linalg.norm(found - left)))
        least = max(
            _SHARE_OF_STEP * self._local_step.move_length,
            _SHARE_OF_WEIGHTS * np.linalg.norm(found),
        )
        is_reload = change > least and self.habit.is_exceeded_by(change)
        self.habit.record(change)
        if is_reload and self._own_steps:
            self._own_steps.note_change((found != left).any(axis=1))
        return bool(is_reload)

    def _sample(self) -> Sample:
        return Sample(self._local_step.tensors, self._local_step.statistics.places)

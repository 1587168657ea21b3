"""Telling the time that a loop spends on training from the time that it spends on anything else."""

import time
from dataclasses import dataclass

import torch

from fedcons.optim.eager import never_compiled


@dataclass(frozen=True)
class Time:
    """A moment or a duration, in seconds on the wall and in seconds of this process's CPU."""

    wall: float = 0.0
    cpu: float = 0.0

    @classmethod
    def now(cls) -> "Time":
        return cls(time.perf_counter(), time.process_time())

    def __add__(self, other: "Time") -> "Time":
        return Time(self.wall + other.wall, self.cpu + other.cpu)

    def __sub__(self, other: "Time") -> "Time":
        return Time(self.wall - other.wall, self.cpu - other.cpu)


class TrainingClock:
    """Runs from a step's first forward pass with gradients until the optimizer has stepped.

    It stands still for `run.log` and for forward passes without gradients, wherever those are. It
    holds only numbers, since its hooks go along when the user copies or pickles the model.
    """

    def __init__(self) -> None:
        #: The time of the steps that have ended.
        self.trained = Time()
        self.start()

    def start(self) -> None:
        """Begin to wait for the next step."""
        #: When the step began, moved on by each time that the clock has stood still since.
        self._began = self._stopped_at = Time.now()
        self._has_begun = False
        self._has_gradients = False
        #: Whether a forward pass that no backward pass has followed may have been for scoring.
        self._may_have_scored = False
        #: Of the last forward pass with gradients. Some loops train in that mode throughout.
        self._was_in_eval_mode = False

    def watch(self, model: torch.nn.Module) -> None:
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter.register_post_accumulate_grad_hook(self._after_gradient)
        if not isinstance(model, torch.jit.ScriptModule):  # which takes no hooks
            model.register_forward_pre_hook(self._before_forward)
            model.register_forward_hook(self._after_forward)

    def stand_still(self) -> None:
        self._stopped_at = Time.now()

    def go_on(self) -> None:
        """End a `stand_still`, which was for scoring or logging."""
        self._may_have_scored = True
        if self._has_begun or self._has_gradients:
            self._began += Time.now() - self._stopped_at
        else:
            # If the loop never calls the model itself, this is the best guess at the step's start.
            self._began = Time.now()

    def begin_step(self) -> None:
        """Note that training goes on from now, unless this step has begun already."""
        # A loop may score without `no_grad`. That shows when the next pass comes with no gradient.
        if not self._has_gradients and (not self._has_begun or self._may_have_scored):
            self._began = Time.now()
        self._has_begun = True
        self._may_have_scored = False

    def end_step(self) -> None:
        self.trained += Time.now() - self._began
        self.start()

    @never_compiled
    def _before_forward(self, model: torch.nn.Module, inputs: object) -> None:
        if not torch.is_grad_enabled():
            self.stand_still()
            return
        if model.training and self._was_in_eval_mode:
            self._may_have_scored = True
        self._was_in_eval_mode = not model.training
        self.begin_step()

    @never_compiled
    def _after_forward(self, model: torch.nn.Module, inputs: object, output: object) -> None:
        if not torch.is_grad_enabled():
            self.go_on()

    def _after_gradient(self, parameter: torch.Tensor) -> None:
        self._has_gradients = True

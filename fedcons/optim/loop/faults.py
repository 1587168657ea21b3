"""Training that goes wrong: values that are not finite, and models that drift apart."""

import inspect
import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.amp.grad_scaler import GradScaler

from fedcons.errors import DivergedError

#: So many steps in a row may be skipped or undone.
PATIENCE = 10
#: A GradScaler skips a step for each halving of its scale, so it is given longer.
_SCALER_PATIENCE = 50
#: Sound runs stay far below this distance from the others, as a share of the model's own length.
_USELESS_DISAGREEMENT = 0.5
#: A model that starts at 0 is that far off for a few exchanges.
_DRIFT_PATIENCE = 20


def divergence(agent: int, step: int) -> DivergedError:
    """Make the error for an agent whose `Faults` have gone on for too long."""
    return DivergedError(
        f"agent {agent} has had gradients or parameters that are not finite for at least "
        f"{PATIENCE} steps in a row, by step {step}"
    )


def warn_of_lone_rollback(rank: int, steps: int) -> None:
    logging.getLogger("fedcons").warning(
        "agent %d has given up the weights that it loaded for the others' model, of step %d, "
        "which has more training behind it. To go back, load them at every agent",
        *(rank, steps),
    )


@dataclass(frozen=True)
class LossScaling:
    """What a `GradScaler` tells the optimizer of one step's gradients."""

    #: Multiplying the gradients by this takes the scale off them.
    inverse_scale: float
    overflowed: bool
    #: What the scaler has multiplied them by already, as in `unscale_`.
    unscaled_by: float = 1.0

    @classmethod
    def of(cls, optimizer: torch.optim.Optimizer) -> "LossScaling | None":
        """Read the attributes that a scaler sets on an optimizer during its step, if one has.

        A scaler that has unscaled the gradients does not tell its scale, which is each agent's own
        and must not be taken for clipping. So that scaler is looked for among the callers.
        """
        found_inf = getattr(optimizer, "found_inf", None)
        scale = getattr(optimizer, "grad_scale", None)
        if found_inf is not None and scale is not None:
            return cls(_inverse(float(scale)), bool(found_inf))
        scaler = _calling_scaler()
        if scaler is None and found_inf is None:
            return None
        return cls(1.0, bool(found_inf), _inverse(scaler.get_scale()) if scaler else 1.0)


def _inverse(scale: float) -> float:
    """Round as a scaler does."""
    return float(np.float32(1 / scale)) if scale else math.inf


def _calling_scaler() -> GradScaler | None:
    frame, source = inspect.currentframe(), GradScaler.step.__code__.co_filename
    while frame := frame and frame.f_back:
        if frame.f_code.co_filename == source:
            scaler = frame.f_locals.get("self")
            if isinstance(scaler, GradScaler) and scaler.is_enabled():
                return scaler
    return None


@dataclass
class Faults:
    """Counts one agent's faults in a row. The fields are part of the saved state."""

    #: Steps that were skipped, since their gradient was not finite.
    skipped: int = 0
    #: Exchanges before which parameters were put back, since they were not finite.
    undone: int = 0
    #: Whether either has gone on for too long. It stays true.
    failed: bool = False

    def count_step(self, was_taken: bool, under_scaler: bool) -> None:
        self.skipped = 0 if was_taken else self.skipped + 1
        if self.skipped >= (_SCALER_PATIENCE if under_scaler else PATIENCE):
            self.failed = True

    def count_exchange(self, was_finite: bool) -> None:
        self.undone = 0 if was_finite else self.undone + 1
        if self.undone >= PATIENCE:
            self.failed = True


class DriftAlarm:
    """Warns once, when an agent's disagreement has been past all use for some time."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._exchanges_adrift = 0
        self._has_warned = False

    def record_exchange(self, disagreement: float) -> None:
        is_adrift = disagreement > _USELESS_DISAGREEMENT
        self._exchanges_adrift = self._exchanges_adrift + 1 if is_adrift else 0
        if self._exchanges_adrift >= _DRIFT_PATIENCE and not self._has_warned:
            self._has_warned = True
            logging.getLogger("fedcons").warning(
                "agent %d's model has drifted far from the others', to a disagreement of %.2g. "
                "Lower lr or local_steps. If that does not help, something undoes each exchange, "
                "such as a loop that writes its own copy over the weights",
                *(self._rank, disagreement),
            )

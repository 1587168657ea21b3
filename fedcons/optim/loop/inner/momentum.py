"""Bringing the agents' Adam momenta together after several local steps, without sending them.

An exchange puts the parameters back together, but each agent's momentum would carry it off the same
way again. Averaging the momenta would double the bytes. An agent's distance from the mean already
says how much faster than the others it went, and the mean's own move says how fast all of them did.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

#: Adam moves a value by about lr a step at most. Anything far beyond that was not its own work.
_FASTEST = 2.0


@dataclass(frozen=True)
class Period:
    """What the local steps since the last exchange were, for one tensor."""

    steps: int
    lr_sum: float
    #: The share of each value that decoupled weight decay took.
    decay: float


@dataclass(frozen=True)
class Momentum:
    """Adam's two running means for one tensor: of the force, and of its square.

    The methods work on a part of the tensor, which must be flat. They overwrite `distance`.
    """

    values: torch.Tensor
    squares: torch.Tensor
    #: Adding this times √squares to `values` moves a value back by lr in each step.
    per_speed: float
    period: Period

    def remove_drift(self, part: slice, distance: torch.Tensor, scratch: torch.Tensor) -> None:
        """Take out the speed at which a value would travel `distance` in one period."""
        lr_sum = self.period.lr_sum
        distance.clamp_(-_FASTEST * lr_sum, _FASTEST * lr_sum)
        scale = scratch.copy_(self.squares[part]).sqrt_()
        self.values[part].addcmul_(distance, scale, value=self.per_speed / lr_sum)

    def follow_mean(
        self,
        part: slice,
        distance: torch.Tensor,
        mean_move: torch.Tensor,
        parameters: torch.Tensor,
        scratch: torch.Tensor,
    ) -> None:
        """Remove the drift, keep 1/E of what is left, and take the rest from the mean's speed."""
        own_share = 1 / self.period.steps
        distance.mul_(own_share).sub_(mean_move, alpha=1 - own_share)
        if self.period.decay:  # which moved the mean too, but must never gather momentum
            distance.sub_(parameters, alpha=(1 - own_share) * self.period.decay)
        self.values[part].mul_(own_share)
        self.remove_drift(part, distance, scratch)


def momenta(
    local: torch.optim.Optimizer,
    tensors: Sequence[torch.Tensor],
    group_indices: Sequence[int],
    periods: Sequence[Period],
) -> dict[int, Momentum]:
    """Find the momenta by their tensors' indices, if the optimizer is torch's Adam or AdamW."""
    if not isinstance(local, torch.optim.Adam | torch.optim.AdamW):
        return {}
    states = {index: local.state.get(tensor, {}) for index, tensor in enumerate(tensors)}
    states = {
        index: state
        for index, state in states.items()
        if periods[index].lr_sum and _is_adams(state)
    }
    if not states:
        return {}
    device = next(iter(states.values()))["step"].device
    steps = torch.stack([state["step"].to(device) for state in states.values()]).tolist()

    found = {}
    for (index, state), step in zip(states.items(), steps, strict=True):
        first, second = map(float, local.param_groups[group_indices[index]]["betas"])
        bias = (1 - first**step) / math.sqrt(1 - second**step) if step else 0.0
        squares = state.get("max_exp_avg_sq", state["exp_avg_sq"])
        found[index] = Momentum(state["exp_avg"], squares, bias, periods[index])
    return found


def _is_adams(state: dict[str, object]) -> bool:
    """A subclass may keep its state in another form."""
    parts = state.get("step"), state.get("exp_avg"), state.get("exp_avg_sq")
    return all(type(part) is torch.Tensor and part.is_floating_point() for part in parts)

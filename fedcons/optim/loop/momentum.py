"""Taking an agent's own drift out of Adam's momentum, after several local steps.

An exchange puts the parameters back together, but each agent's momentum would carry it off the same
way again. Averaging the momenta would double the bytes. The distance from the mean already says how
much faster than the others an agent went, so that speed is taken out of its momentum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Momentum:
    """Adam's two running means for one tensor: of the force, and of its square."""

    values: torch.Tensor
    squares: torch.Tensor
    #: Adding this times √squares to `values` undoes a drift of 1 between two exchanges.
    per_distance: float

    def remove_drift(self, part: slice, distance: torch.Tensor, scratch: torch.Tensor) -> None:
        """Work on a part of the tensor, which must be flat."""
        scale = scratch.copy_(self.squares[part]).sqrt_()
        self.values[part].addcmul_(distance, scale, value=self.per_distance)


def momenta(
    local: torch.optim.Optimizer,
    tensors: Sequence[torch.Tensor],
    group_indices: Sequence[int],
    lr_sums: Sequence[float],
) -> dict[int, Momentum]:
    """Find the momenta by their tensors' indices, if the optimizer is torch's Adam or AdamW."""
    if not isinstance(local, torch.optim.Adam | torch.optim.AdamW):
        return {}
    states = {index: local.state.get(tensor, {}) for index, tensor in enumerate(tensors)}
    states = {
        index: state for index, state in states.items() if lr_sums[index] and _is_adams(state)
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
        found[index] = Momentum(state["exp_avg"], squares, bias / lr_sums[index])
    return found


def _is_adams(state: dict[str, object]) -> bool:
    """A subclass may keep its state in another form."""
    parts = state.get("step"), state.get("exp_avg"), state.get("exp_avg_sq")
    return all(type(part) is torch.Tensor and part.is_floating_point() for part in parts)

"""Pooling the scores of an evaluation, and passing on what the evaluations have shown."""

from collections.abc import Mapping
from typing import Any

import torch

from fedcons.errors import InputError
from fedcons.frameworks.agents import Agents
from fedcons.network.agreement import digest


def pooled(metrics: Mapping[str, Any], rows: int, agents: Agents) -> dict[str, Any]:
    """Replace each number by its mean over the agents at which it is finite, weighted by rows."""
    names = sorted(
        name
        for name, value in metrics.items()
        if isinstance(value, int | float) and not name.endswith("_model_preparation_time")
    )
    if len(set(agents.announce(digest(names)).values())) > 1:
        raise InputError(
            f"the agents' scores have different names, and here they are {', '.join(names)}. "
            "Have compute_metrics return NaN for one that is undefined, and give every agent "
            "some rows to evaluate"
        )
    if not names:
        return dict(metrics)
    values = torch.tensor([metrics[name] for name in names], dtype=torch.float64, device="cpu")
    counts = values.isfinite() & (rows > 0)
    counts &= torch.tensor([agents.hides(n) for n in agents.sum(counts).tolist()], dtype=torch.bool)
    totals, weights = agents.sum(torch.stack([values.where(counts, 0), counts.double()]) * rows)
    return {**metrics, **dict(zip(names, (totals / weights).tolist(), strict=True))}


class Verdicts:
    """Passes on what evaluations have shown, such as the best score, to agents that missed some.

    `keep_in_step` cannot do that. It may bring a state from before the evaluation that an agent
    returns to, and load it after that evaluation.
    """

    def __init__(self, agents: Agents) -> None:
        self._agents = agents
        self._last_step = self._count = 0

    def latest(self, own: Any, step: int) -> Any:
        """Return the value of the agent that has seen the most. It must come from pooled scores."""
        found = self._agents.announce([self._last_step, self._count, own])
        self._last_step, self._count = step, self._count + 1
        return max(found.values(), key=lambda entry: entry[:2])[2]


def plateau_state(scheduler: Any) -> dict[str, Any]:
    """Return the state of a scheduler that steps on a score, as plain values."""
    state = scheduler.state_dict()
    return {
        "numbers": {name: value for name, value in state.items() if isinstance(value, int | float)},
        "lrs": [float(group["lr"]) for group in scheduler.optimizer.param_groups],
    }


def follow_plateau(scheduler: Any, state: dict[str, Any] | None) -> None:
    if state is not None:
        scheduler.load_state_dict(scheduler.state_dict() | state["numbers"])
        for group, lr in zip(scheduler.optimizer.param_groups, state["lrs"], strict=True):
            group["lr"] = lr

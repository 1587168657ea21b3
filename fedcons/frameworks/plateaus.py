"""The state of a scheduler that steps on a score, as the plain values that `Verdicts` passes on."""

from typing import Any


def plateau_state(scheduler: Any) -> dict[str, Any]:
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

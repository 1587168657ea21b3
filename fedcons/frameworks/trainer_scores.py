"""The `Trainer`'s side of an evaluation: its gathers, and its record of the best score."""

import contextlib
from collections.abc import Iterator
from typing import Any

import accelerate.accelerator
import torch
from accelerate.utils import recursively_apply
from transformers import EarlyStoppingCallback, Trainer

from fedcons.frameworks.agents import Agents
from fedcons.frameworks.replacing import replacing
from fedcons.frameworks.scores import Verdicts, follow_plateau, plateau_state


def gathers_of(agents: Agents | None) -> dict[str, Any]:
    """Make an accelerator's methods out of these agents' sums. With None, all stays where it is."""

    def gather(tensor: torch.Tensor) -> torch.Tensor:
        return tensor if agents is None else torch.cat(agents.gather(torch.atleast_1d(tensor)))

    def pad(tensor: torch.Tensor, dim: int = 0, pad_index: int = 0, pad_first: bool = False) -> Any:
        if agents is None or not -tensor.dim() <= dim < tensor.dim():
            return tensor
        shape = list(tensor.shape)
        shape[dim] = max(agents.announce(shape[dim]).values()) - shape[dim]
        parts = [tensor, tensor.new_full(shape, pad_index)]
        return torch.cat(parts[::-1] if pad_first else parts, dim)

    def in_any_nest(function: Any) -> Any:
        return lambda data, *args, **kwargs: recursively_apply(function, data, *args, **kwargs)

    return {"gather": in_any_nest(gather), "pad_across_processes": in_any_nest(pad)}


@contextlib.contextmanager
def gathering(accelerator: Any, agents: Agents | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, method in gathers_of(agents).items():
            stack.enter_context(replacing(accelerator, name, method))
        if agents is None:
            stack.enter_context(replacing(accelerate.accelerator, "gather_object", lambda x: x))
        yield


def follow_verdicts(trainer: Trainer, verdicts: Verdicts, plateau: Any) -> None:
    """Take the best score so far, and all that counts from it, from an agent that has seen it."""
    state = trainer.state
    stoppers = [
        c for c in trainer.callback_handler.callbacks if isinstance(c, EarlyStoppingCallback)
    ]
    own = {
        "best": [state.best_metric, state.best_global_step],
        "patience": [stopper.early_stopping_patience_counter for stopper in stoppers],
        "plateau": plateau_state(plateau) if plateau else None,
    }
    latest = verdicts.latest(own, state.global_step)
    state.best_metric, state.best_global_step = latest["best"]
    for stopper, counter in zip(stoppers, latest["patience"], strict=True):
        stopper.early_stopping_patience_counter = counter
    follow_plateau(plateau, latest["plateau"])

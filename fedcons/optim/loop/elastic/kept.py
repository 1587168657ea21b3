"""What must follow when an agent's `steps` jumps: its groups' options, and its scheduler."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch

from fedcons.errors import InputError
from fedcons.network.study import Study
from fedcons.optim.loop.elastic import parcels
from fedcons.optim.progress import Progress
from fedcons.optim.state import Packed


class Stateful(Protocol):
    """What `keep_in_step` takes."""

    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> object: ...


def require_stateful(kept: object, is_sent: bool) -> None:
    """Refuse an object now, and not on the day that an agent returns."""
    name = type(kept).__name__
    for method in ("state_dict", "load_state_dict"):
        if not callable(getattr(kept, method, None)):
            raise InputError(f"keep_in_step needs an object with {method}, and {name} has none")
    if is_sent:
        try:
            parcels.pack(kept.state_dict())  # type: ignore[attr-defined]
        except InputError as error:
            raise InputError(f"keep_in_step cannot take this {name}, since {error}") from None
        _state_to_send(kept)  # type: ignore[arg-type]


def _state_to_send(kept: Stateful) -> Any:
    """In a study, refuse a state with arrays in it, such as weights that the site has stepped."""
    state = kept.state_dict()
    if Study.current and (isinstance(kept, torch.optim.Optimizer) or parcels.has_arrays(state)):
        Study.current.unmask(
            f"keep_in_step would hand on the tensors of a site's own {type(kept).__name__}",
            "Give it only schedulers, and other objects whose state is a few numbers",
        )
    return state


class KeptInStep:
    """Reads and writes those things, at the same point of the loop at both agents.

    A loop steps its scheduler after `step()`. A state that was read in `finish()` has had that step
    already, so an agent that is inside `step()` loads it only at its next call.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, objects: Sequence[Stateful], progress: Progress
    ) -> None:
        """`objects` may grow."""
        self._optimizer = optimizer
        self._objects = objects
        self._progress = progress
        self._postponed: Packed | None = None

    def read(self, is_in_step: bool) -> Packed:
        if self._postponed is not None:
            return self._postponed
        return {
            "steps": self._progress.steps,
            "is_in_step": is_in_step,
            "groups": [
                {k: v for k, v in group.items() if k != "params" and parcels.can_pack(v)}
                for group in self._optimizer.param_groups
            ],
            "objects": [_state_to_send(kept) for kept in self._objects],
        }

    def take(self, theirs: Packed, is_in_step: bool) -> None:
        if len(theirs["objects"]) != len(self._objects):
            raise InputError(
                f"keep_in_step was given {len(self._objects)} objects here, and "
                f"{len(theirs['objects'])} at another agent"
            )
        self._progress.steps = theirs["steps"] - (theirs["is_in_step"] and not is_in_step)
        self._postponed = theirs
        if theirs["is_in_step"] or not is_in_step:
            self.load_postponed()

    def load_postponed(self) -> None:
        theirs, self._postponed = self._postponed, None
        if theirs is None:
            return
        for kept, state in zip(self._objects, theirs["objects"], strict=True):
            kept.load_state_dict(state)
        for group, options in zip(self._optimizer.param_groups, theirs["groups"], strict=True):
            for key, value in options.items():
                if isinstance(group.get(key), torch.Tensor) and isinstance(value, torch.Tensor):
                    group[key].detach().copy_(value)
                else:
                    group[key] = value

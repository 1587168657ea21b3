"""What must follow when an agent's `steps` jumps: its groups' options, and its scheduler."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study
from fedcons.optim.progress import Progress
from fedcons.optim.replica import serialization
from fedcons.optim.state import Packed

#: These follow the steps, whatever they hold at first.
_NEVER_OWN = (torch.optim.lr_scheduler.LRScheduler, torch.optim.swa_utils.AveragedModel)
#: The entries of a parameter group that are no options. With personal tensors they may differ.
_MEMBERS = ("params", "param_names")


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
            serialization.pack(kept.state_dict())  # type: ignore[attr-defined]
        except InputError as error:
            raise InputError(f"keep_in_step cannot take this {name}, since {error}") from None
        _state_to_send(kept)  # type: ignore[arg-type]


def _state_to_send(kept: Stateful) -> Any:
    """In a study, refuse a state with arrays in it, such as weights that the site has stepped."""
    state = kept.state_dict()
    if Study.current and (
        isinstance(kept, torch.optim.Optimizer) or serialization.has_arrays(state)
    ):
        Study.current.unmask(
            f"keep_in_step would hand on the tensors of a site's own {type(kept).__name__}",
            "Give it only schedulers, and other objects whose state is a few numbers",
        )
    return state


@dataclass(frozen=True)
class _Sighting:
    """An object as the loop first brought it to the optimizer, in `step` or `finish`."""

    name: str
    steps: int
    #: A hash of its state, or None if it cannot be an agent's own.
    state: str | None


class KeptInStep:
    """Reads and writes those things, at the same point of the loop at both agents.

    A loop steps its scheduler after `step()`. A state that was read in `finish()` has had that step
    already, so an agent that is inside `step()` loads it only at its next call.

    An object whose state differs between agents at its first step is each agent's own, as is a
    sampler that holds its shard's rows. It is neither sent nor replaced.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, objects: Sequence[Stateful], progress: Progress
    ) -> None:
        """`objects` may grow."""
        self._optimizer = optimizer
        self._objects = objects
        self._progress = progress
        self._postponed: Packed | None = None
        #: Whether each object is an agent's own, by its name, once two agents have compared it.
        self.is_own: dict[str, bool] = {}
        self._sightings: list[_Sighting] = []
        self._compared = 0

    def catch_up(self) -> None:
        """The loop calls it before anything else."""
        self._load_postponed()
        for position in range(len(self._sightings), len(self._objects)):
            kept = self._objects[position]
            state = (
                None if isinstance(kept, _NEVER_OWN) else serialization.hash_of(kept.state_dict())
            )
            self._sightings.append(_Sighting(self._name(position), self._progress.steps, state))

    def _name(self, position: int) -> str:
        return f"{type(self._objects[position]).__name__}, object {position + 1}"

    @property
    def has_new_objects(self) -> bool:
        return any(sighting.state for sighting in self._sightings[self._compared :])

    def compare(self, network: Network) -> None:
        """Judge the objects that two members first saw at the same step.

        A verdict stands. A copy of the weights differs at an agent that comes late, and only there.
        """
        from fedcons.network.masking.blinding import first_with_same

        count = len(self._sightings)
        seen = {sighting.name: sighting for sighting in self._sightings[:count] if sighting.state}
        own_steps = {name: sighting.steps for name, sighting in seen.items()}
        reports = network.gather(Purpose.MEMBERSHIP, (own_steps, self.is_own))
        verdicts: dict[str, bool] = {}
        for name, is_own in (verdict for _, known in reports for verdict in known.items()):
            verdicts[name] = verdicts.get(name, False) or is_own
        for name in sorted({name for steps, _ in reports for name in steps} - verdicts.keys()):
            state = seen[name].state if name in seen else None
            alike = zip(reports, first_with_same(network, Purpose.MEMBERSHIP, state), strict=True)
            found = [(steps[name], first) for (steps, _), first in alike if name in steps]
            if len(dict(found)) < len(found):
                verdicts[name] = len(dict(found)) < len(set(found))
        for name in seen:
            if verdicts.get(name) and name not in self.is_own:
                logging.getLogger("fedcons").warning(
                    "the %s of keep_in_step, differs between the agents. So each keeps its own, "
                    "which does not follow when steps jumps",
                    name,
                )
        self.is_own, self._compared = verdicts, count

    def read(self, is_in_step: bool) -> Packed:
        if self._postponed is not None:
            return self._postponed
        return {
            "steps": self._progress.steps,
            "is_in_step": is_in_step,
            "groups": [
                {k: v for k, v in group.items() if k not in _MEMBERS and serialization.can_pack(v)}
                for group in self._optimizer.param_groups
            ],
            "count": len(self._objects),
            "objects": {
                position: _state_to_send(kept)
                for position, kept in enumerate(self._objects)
                if not self.is_own.get(self._name(position))
            },
        }

    def take(self, theirs: Packed, is_in_step: bool) -> None:
        if theirs["count"] != len(self._objects):
            raise InputError(
                f"keep_in_step was given {len(self._objects)} objects here, and "
                f"{theirs['count']} at another agent"
            )
        self._progress.steps = theirs["steps"] - (theirs["is_in_step"] and not is_in_step)
        self._postponed = theirs
        if theirs["is_in_step"] or not is_in_step:
            self._load_postponed()

    def _load_postponed(self) -> None:
        theirs, self._postponed = self._postponed, None
        if theirs is None:
            return
        for position, state in theirs["objects"].items():
            if not self.is_own.get(self._name(position)):
                self._objects[position].load_state_dict(state)
        for group, options in zip(self._optimizer.param_groups, theirs["groups"], strict=True):
            for key, value in options.items():
                if isinstance(group.get(key), torch.Tensor) and isinstance(value, torch.Tensor):
                    group[key].detach().copy_(value)
                else:
                    group[key] = value

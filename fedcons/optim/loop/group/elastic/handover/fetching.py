"""Copying the model from a neighbour, outside the views, so that nobody waits for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch

from fedcons.errors import InputError
from fedcons.network.membership.side_links import CALLED, CALLER
from fedcons.network.transport import MALFORMED
from fedcons.optim.loop.group.elastic.handover.feeding import Call
from fedcons.optim.loop.mixing.base import CommonWeights
from fedcons.optim.loop.mixing.common_model import CommonModel
from fedcons.optim.replica.optimizer_state import shared_state
from fedcons.optim.replica.pieces import is_dense, pieces
from fedcons.optim.state import Packed


@dataclass
class Fetched:
    """A neighbour's model. It becomes this agent's only if the next view chooses it."""

    tag: str = ""
    #: As `CommonWeights.values`, by index.
    values: dict[int, torch.Tensor] = field(default_factory=dict)
    frozen: Packed = field(default_factory=dict)
    optimizer_state: Packed = field(default_factory=dict)
    #: Where agents mix their gradients, the steps that they have taken from those values.
    steps: list[Packed] = field(default_factory=list)
    #: With `lowrank`, the running means of the gradients before those steps.
    running_means: list[torch.Tensor] = field(default_factory=list)


def fetch(
    call: Call,
    common: CommonWeights,
    optimizer: torch.optim.Optimizer,
    frozen_names: Sequence[str],
    step_back: Callable[[], None],
) -> Fetched:
    """Take payloads until the last. `step_back` is called once little is left to come.

    To spare memory, the optimizer's state is written over any that this agent has.
    """
    fetched, own_state = Fetched(), shared_state(optimizer)
    call.carry(CALLER, list(frozen_names))
    while not fetched.tag:
        payload = call.carry(CALLED)
        call.receipt()
        try:
            if payload["kind"] == "invitation":
                step_back()
            else:
                _take(payload, fetched, common, own_state)
        except (*MALFORMED, RuntimeError):  # torch raises RuntimeError for a wrong shape
            raise InputError(
                "another agent sent a model that is not of the expected form"
            ) from None
    return fetched


def _take(payload: Packed, fetched: Fetched, common: CommonWeights, own_state: Packed) -> None:
    kind = payload["kind"]
    if kind == "frozen":
        _fill(fetched.frozen, payload, reusable={})
    elif kind == "state":
        key = payload["key"]
        _fill(fetched.optimizer_state.setdefault(key, {}), payload, own_state.get(key, {}))
    elif kind == "span":
        fetched.values[payload["index"]] = payload["values"]
    elif kind == "running mean":
        fetched.running_means.append(payload["values"])
    elif kind == "step":
        fetched.steps.append(payload["step"])
    elif kind == "moves" and isinstance(common, CommonModel):
        for move in payload["moves"]:
            common.repeat_move(payload["index"], move, fetched.values[payload["index"]])
    else:
        fetched.tag = str(payload["tag"])


def _fill(entries: Packed, payload: Packed, reusable: Packed) -> None:
    """Put one piece of each of some tensors in its place."""
    entries.update(payload["whole"])
    for name, (shape, piece) in payload["pieces"].items():
        if name not in entries:
            own = reusable.get(name)
            fits = is_dense(own) and (list(own.shape), own.dtype) == (shape, piece.dtype)
            entries[name] = own if fits else piece.new_empty(shape)
        pieces(entries[name])[payload["number"]].copy_(piece)

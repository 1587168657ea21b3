"""Passing a torch optimizer's state from one agent to another, but for personal parameters."""

import logging
from collections.abc import Iterator
from typing import Any

import torch

from fedcons.optim.replica import serialization
from fedcons.optim.replica.personal import marked_parameters
from fedcons.optim.state import Packed


def shared_state(optimizer: torch.optim.Optimizer) -> Any:
    """Return that entry of its state dict, as if it held no personal parameters."""
    own = optimizer.state_dict()
    shared, personal = _keys(optimizer, own)
    if not personal:
        return own.get("state")
    places = {key: place for place, key in enumerate(shared)}
    return {places.get(k, k): entry for k, entry in own["state"].items() if k not in personal}


def _keys(optimizer: torch.optim.Optimizer, own: Packed) -> tuple[list[Any], set[Any]]:
    """Return the keys that its state dict has for the shared parameters, and for the others."""
    by_key = dict(_parameters_by_key(optimizer, own))
    personal = {key for key, parameter in by_key.items() if parameter in marked_parameters}
    return [key for key in by_key if key not in personal], personal


def _parameters_by_key(
    optimizer: torch.optim.Optimizer, own: Packed
) -> Iterator[tuple[Any, torch.Tensor]]:
    for saved, group in zip(own.get("param_groups", ()), optimizer.param_groups, strict=False):
        yield from zip(saved["params"], group["params"], strict=False)


def take_state(optimizer: torch.optim.Optimizer, state: Packed) -> None:
    """`state` is another's `shared_state`. The groups' options stay as they are.

    torch puts each tensor on the right device, but casts it to its parameter's type. That would
    cost master weights their digits, so such tensors are put back as they came.
    """
    own = optimizer.state_dict()
    shared, personal = _keys(optimizer, own)
    if personal:
        keys = dict(enumerate(shared))
        state = {keys.get(place, place): entry for place, entry in state.items()}  # type: ignore[call-overload]
        state |= {key: entry for key, entry in own["state"].items() if key in personal}
    optimizer.load_state_dict({**own, "state": state})
    for key, parameter in _parameters_by_key(optimizer, own):
        loaded = optimizer.state.get(parameter, {})
        for name, value in state.get(key, {}).items():
            cast = loaded.get(name)
            if type(value) is type(cast) is torch.Tensor and cast.dtype != value.dtype:
                loaded[name] = value.to(cast.device)


def state_to_send(optimizer: torch.optim.Optimizer, rank: int) -> Packed | None:
    """Return the optimizer's own tensors for each parameter, unless they cannot be sent."""
    state: Packed = shared_state(optimizer)
    if serialization.can_pack(state):
        return state
    message = "agent %d cannot send its optimizer's state, which holds objects"
    logging.getLogger("fedcons").warning(message, rank)
    return None

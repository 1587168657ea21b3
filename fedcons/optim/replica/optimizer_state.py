"""Passing a torch optimizer's state from one agent to another."""

import logging

import torch

from fedcons.optim.replica import serialization
from fedcons.optim.state import Packed


def take_state(optimizer: torch.optim.Optimizer, state: Packed) -> None:
    """`state` is that entry of a state dict. The groups' options stay as they are.

    torch puts each tensor on the right device, but casts it to its parameter's type. That would
    cost master weights their digits, so such tensors are put back as they came.
    """
    own = optimizer.state_dict()
    optimizer.load_state_dict({**own, "state": state})
    for saved, group in zip(own.get("param_groups", ()), optimizer.param_groups, strict=False):
        for key, parameter in zip(saved["params"], group["params"], strict=False):
            loaded = optimizer.state.get(parameter, {})
            for name, value in state.get(key, {}).items():
                cast = loaded.get(name)
                if type(value) is type(cast) is torch.Tensor and cast.dtype != value.dtype:
                    loaded[name] = value.to(cast.device)


def state_to_send(optimizer: torch.optim.Optimizer, rank: int) -> Packed | None:
    """Return the optimizer's own tensors for each parameter, unless they cannot be sent."""
    state: Packed = optimizer.state_dict()["state"]
    if serialization.can_pack(state):
        return state
    message = "agent %d cannot send its optimizer's state, which holds objects"
    logging.getLogger("fedcons").warning(message, rank)
    return None

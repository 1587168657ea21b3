"""What a process must have in common with a run under `min_agents`, to be let in."""

from collections.abc import Mapping
from itertools import chain

import torch

from fedcons import __version__
from fedcons.errors import InputError
from fedcons.network.membership import joining
from fedcons.optim.replica import groups


def is_alone(min_agents: int) -> bool:
    """Say whether this is the only agent. It refuses a `min_agents` that can never be met."""
    agents = joining.count_agents()
    if min_agents > agents:
        raise InputError(f"min_agents is {min_agents}, but the number of agents is {agents}")
    return agents == 1


def shared_settings(
    method: Mapping[str, object], optimizer: torch.optim.Optimizer, module: torch.nn.Module | None
) -> dict[str, object]:
    """List only what a scheduler or a checkpoint leaves as it was."""
    lr = optimizer.defaults.get("lr")
    settings = {
        "the version of fedcons": __version__,
        **method,
        "lr": None if lr is None else float(lr),
        **groups.describe(optimizer.param_groups, with_lr=False),
        "whether model is given": module is not None,
    }
    if module is not None:
        for name, tensor in chain(module.named_parameters(), module.named_buffers()):
            settings[f"model's {name}"] = f"{list(tensor.shape)} of {tensor.dtype}"
    return settings

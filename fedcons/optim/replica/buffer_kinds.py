"""The rule for the buffers of a `model`, when they come to differ between agents.

The running *statistics* of normalisation layers take their mean. Any other buffer, such as a queue
of embeddings, may have no useful mean. It *follows* one agent's, as under DDP. It may also hold
that agent's very rows, so in a study it stays at its site.
"""

import weakref

from torch import nn

from fedcons.network.exchange import Network
from fedcons.network.study import Study

#: The modules within each `model` that this process's fedcons optimizers have been given.
given_layers: weakref.WeakSet[nn.Module] = weakref.WeakSet()
#: A normalisation layer has one of these attributes. Not every one derives from torch's classes.
_SIGNS_OF_NORMALISING = ("track_running_stats", "running_mean", "running_var")


def is_statistic(model: nn.Module, name: str) -> bool:
    """Say whether a buffer is a running statistic of BatchNorm or its kin, or their count."""
    own_name = name.rpartition(".")[2]
    if not (own_name.startswith("running_") or own_name == "num_batches_tracked"):
        return False
    layer = _layer_of(model, name)
    return any(hasattr(layer, sign) for sign in _SIGNS_OF_NORMALISING)


def other_buffers(model: nn.Module) -> list[str]:
    """Name the buffers that are no statistics."""
    return [name for name, _ in model.named_buffers() if not is_statistic(model, name)]


def other_buffers_in_use(model: nn.Module) -> list[str]:
    """Name those of them that an optimizer has been given, as a part of its `model`."""
    return [name for name in other_buffers(model) if _layer_of(model, name) in given_layers]


def is_in_study(network: Network) -> bool:
    """Say whether this agent is a site of a study, be its sums masked or not."""
    return Study.current is not None or network.hides_sums


def _layer_of(model: nn.Module, name: str) -> nn.Module:
    layer = model
    for part in name.split(".")[:-1]:  # a scripted module refuses `get_submodule`
        layer = getattr(layer, part)
    return layer

"""Finding the parts of a model that the agents never had in common, when `average` is given it.

An optimizer without `model` shares only its own parameters. Frozen weights and buffers that were
drawn from different seeds then stay different, and their mean is of no use.
"""

import math
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.parameters import flatten
from fedcons.optim.replica import sharing

#: The parameters of all this process's fedcons optimizers, each of which averages its own.
held_by_optimizers = WeakIdKeyDictionary()

_REMEDY = "Pass model=model to the optimizer, which starts every agent from agent 0's whole model"
#: Tensors are compared on so many values at most, and on none if they have fewer than the least.
_MOST_VALUES, _LEAST_VALUES = 256, 16
#: The agents' values of a tensor have nothing in common if they correlate less than this.
_LEAST_CORRELATION = 0.5


@dataclass
class Unshared:
    """What was found, by name. It is the same at every agent."""

    #: The tensors that must not be averaged, each with the reason.
    faults: dict[str, str] = field(default_factory=dict)
    #: The buffers that look unrelated, as running statistics that are mostly noise do too.
    doubtful_buffers: list[str] = field(default_factory=list)
    #: The parameters that differ, and may be meant to, as a head that each site trains for itself.
    own_parameters: list[str] = field(default_factory=list)

    def report(self) -> None:
        """Warn of the doubts, and raise for any fault."""
        if self.doubtful_buffers:
            warnings.warn(
                f"average() has taken the mean of the model's {_listed(self.doubtful_buffers)}, "
                "whose values at different agents have nothing in common. If they were drawn at "
                f"random, that mean is of no use. {_REMEDY}",
                stacklevel=1,
            )
        if self.own_parameters:
            warnings.warn(
                f"the agents differ in the model's {_listed(self.own_parameters)}, which no "
                "fedcons optimizer holds and average() has left alone. Is that meant? If not: "
                f"{_REMEDY}",
                stacklevel=1,
            )
        if self.faults:
            first, reason = next(iter(self.faults.items()))
            raise InputError(
                f"the model's {first} {reason}. {_REMEDY}. average() has left "
                f"{_listed(list(self.faults))} alone, and has averaged the rest"
            )


def buffers_to_average(
    network: Network, model: nn.Module | None, is_shared: bool
) -> tuple[list[torch.Tensor], Unshared]:
    """Return the buffers that have a mean, and what is wrong with the rest of the model.

    `is_shared` says that the agents started from one whole model, so that nothing can be.
    """
    buffers = {} if model is None else dict(model.named_buffers())
    suspects = {} if model is None or is_shared or network.size == 1 else _suspects(model)
    if _are_alike(network, buffers, suspects):
        return list(buffers.values()), Unshared()

    network.agree({"whether average() has a model": model is not None})
    buffers = sharing.in_common(network, buffers)
    unshared = _find_unshared(network, sharing.in_common(network, suspects), buffers)
    return [buffer for name, buffer in buffers.items() if name not in unshared.faults], unshared


def _are_alike(
    network: Network, buffers: Mapping[str, torch.Tensor], suspects: Mapping[str, torch.Tensor]
) -> bool:
    """Say whether all agents have buffers of the same forms, and suspects of the same values."""
    checksums = [sharing.checksum(tensor) for tensor in suspects.values()]
    whole = digest([sharing.forms_of(buffers), checksums])
    if network.hides_sums:  # the values of a small buffer could be found from the hash
        return not sharing.checksums_differ(network, [int(whole, 16)]).any()
    return network.all_equal(Purpose.SETTINGS, whole)


def _suspects(model: nn.Module) -> dict[str, torch.Tensor]:
    """List the model's buffers, and the parameters that no fedcons optimizer holds."""
    unheld = {name: p for name, p in model.named_parameters() if p not in held_by_optimizers}
    buffers = {name: b for name, b in model.named_buffers() if not _is_statistic(model, name)}
    return {name: tensor for name, tensor in (unheld | buffers).items() if _has_values(tensor)}


def _find_unshared(
    network: Network, parts: Mapping[str, torch.Tensor], buffers: Container[str]
) -> Unshared:
    """Compare the parts. `buffers` has the names of those that are not parameters."""
    found = Unshared()
    differing = set(sharing.differing(network, list(parts.values()))) if parts else set()
    for name, tensor in parts.items():
        if tensor not in differing:
            continue
        is_comparable = tensor.numel() >= _LEAST_VALUES
        if name in buffers:
            if not tensor.is_floating_point() and _is_shuffled(network, tensor):
                found.faults[name] = "is shuffled differently at each agent, and has no mean"
            elif is_comparable and _is_unrelated(network, tensor):
                found.doubtful_buffers.append(name)
        elif tensor.requires_grad or not is_comparable:
            found.own_parameters.append(name)
        elif _is_unrelated(network, tensor):  # unlike a running mean of the trained weights
            found.faults[name] = "is frozen, and was never shared: each agent has its own"
    return found


def _is_statistic(model: nn.Module, name: str) -> bool:
    """Say whether a buffer belongs to BatchNorm or its kin, whose mean is the pooled statistic."""
    return hasattr(model.get_submodule(name.rpartition(".")[0]), "track_running_stats")


def _has_values(tensor: torch.Tensor) -> bool:
    is_plain = type(tensor) in (torch.Tensor, nn.Parameter) and tensor.layout == torch.strided
    return is_plain and not (tensor.is_meta or tensor.is_complex() or tensor.is_quantized)


def _is_shuffled(network: Network, tensor: torch.Tensor) -> bool:
    """Say whether all agents have the same values, like a permutation or a mask of a fixed size."""
    return not sharing.differing(network, [tensor.flatten().long().sort().values])


def _is_unrelated(network: Network, tensor: torch.Tensor) -> bool:
    """Say whether the agents' values look like independent draws. Only some signs are sent."""
    values = flatten([tensor.flatten()[:: math.ceil(tensor.numel() / _MOST_VALUES)]])
    signs = np.nan_to_num(np.sign(values - np.median(values)))
    total, squares = network.sum(Purpose.PARAMETERS, signs, signs @ signs)
    # A sum's square, less its terms' squares, is the sum of the products of pairs of terms.
    products = total @ total - squares
    return bool(abs(products) < _LEAST_CORRELATION * (network.size - 1) * squares)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

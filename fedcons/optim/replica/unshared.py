"""Finding the parts of a model that the agents never had in common, when `average` is given it.

An optimizer without `model` shares only its own parameters. Frozen weights and buffers that were
drawn from different seeds then stay different, and their mean is of no use.
"""

import warnings
from collections.abc import Container, Mapping, Sequence

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.replica import buffer_kinds, personal, sharing

#: The parameters of all this process's fedcons optimizers, each of which averages its own, and
#: those that they were told are personal.
held_by_optimizers = WeakIdKeyDictionary()

_REMEDY = "pass model=model to the optimizer, which starts every agent from agent 0's whole model"


#: What is said of each kind of tensor that differs. The first two are errors.
_FROZEN = "average() has left the model's {} alone, since it is frozen, and has averaged the rest"
_SHUFFLED = "average() has left the model's {} alone, since a shuffle has no mean"
_BUFFER = "average() has taken the mean of the model's {}, which is of no use if it is random"
_OWN = "average() has left the model's {} alone, since no fedcons optimizer holds it"
#: The names of the tensors that differ, by what is said of them. It is the same at every agent.
Unshared = dict[str, list[str]]


def listed(names: Sequence[str]) -> str:
    first, *others = names
    return f"{first} (and {len(others)} more)" if others else first


def unheld_parameters(model: nn.Module | None) -> dict[str, torch.Tensor]:
    """Find those that no fedcons optimizer holds, and that are not personal."""
    named = () if model is None else model.named_parameters()
    return {name: p for name, p in named if p not in held_by_optimizers and _has_values(p)}


def report(unshared: Unshared) -> None:
    """Warn of each kind, and then raise for any that is an error."""
    for kind in filter(unshared.get, (_BUFFER, _OWN, _SHUFFLED, _FROZEN)):
        names = listed(unshared[kind])
        message = f"{kind.format(names)}. The agents differ in it. If that is not meant: {_REMEDY}"
        if kind in (_FROZEN, _SHUFFLED):
            raise InputError(message)
        warnings.warn(message, stacklevel=1)


def buffers_to_average(
    network: Network, model: nn.Module | None, is_shared: bool
) -> tuple[list[torch.Tensor], list[torch.Tensor], Unshared]:
    """Return the buffers that have a mean, those that follow agent 0's, and what is wrong.

    `is_shared` says that the agents started from one whole model, so that nothing can be.
    """
    buffers = {} if model is None else _shared_buffers(model)
    find = buffer_kinds.other_buffers if is_shared else buffer_kinds.other_buffers_in_use
    others = set() if model is None else set(find(model))
    if buffer_kinds.is_in_study(network):
        buffers = {name: buffer for name, buffer in buffers.items() if name not in others}
    suspects = {} if model is None or is_shared or network.size == 1 else _suspects(model, others)
    unshared: Unshared = {}
    if not _are_alike(network, buffers, suspects):
        network.agree({"whether average() has a model": model is not None})
        buffers = sharing.in_common(network, buffers)
        unshared = _find_unshared(network, sharing.in_common(network, suspects), buffers)
    without_mean = others.union(unshared.get(_SHUFFLED, []))
    averaged = [buffer for name, buffer in buffers.items() if name not in without_mean]
    return averaged, [buffer for name, buffer in buffers.items() if name in others], unshared


def _shared_buffers(model: nn.Module) -> dict[str, torch.Tensor]:
    own = personal.marked_in(model)
    return {name: buffer for name, buffer in model.named_buffers() if buffer not in own}


def _are_alike(
    network: Network, buffers: Mapping[str, torch.Tensor], suspects: Mapping[str, torch.Tensor]
) -> bool:
    """Say whether all agents have buffers of the same forms, and suspects of the same values."""
    checksums = [sharing.checksum(tensor) for tensor in suspects.values()]
    whole = digest([sharing.forms_of(buffers), checksums])
    if network.hides_sums:  # the values of a small buffer could be found from the hash
        return not sharing.checksums_differ(network, [int(whole, 16)]).any()
    return network.all_equal(Purpose.SETTINGS, whole)


def _suspects(model: nn.Module, in_use: Container[str]) -> dict[str, torch.Tensor]:
    """List what no fedcons optimizer looks after: parameters, and buffers but for statistics."""
    others = {name for name in buffer_kinds.other_buffers(model) if name not in in_use}
    buffers = {name: buffer for name, buffer in _shared_buffers(model).items() if name in others}
    return unheld_parameters(model) | {name: b for name, b in buffers.items() if _has_values(b)}


def _find_unshared(
    network: Network, parts: Mapping[str, torch.Tensor], buffers: Container[str]
) -> Unshared:
    """Compare the parts. `buffers` has the names of those that are not parameters."""
    found: Unshared = {}
    differing = set(sharing.differing(network, list(parts.values()))) if parts else set()
    for name, tensor in parts.items():
        if tensor not in differing:
            continue
        if name not in buffers:
            kind = _OWN if tensor.requires_grad else _FROZEN
        else:
            is_shuffled = not tensor.is_floating_point() and _is_shuffled(network, tensor)
            kind = _SHUFFLED if is_shuffled else _BUFFER
        found.setdefault(kind, []).append(name)
    return found


def _has_values(tensor: torch.Tensor) -> bool:
    is_plain = type(tensor) in (torch.Tensor, nn.Parameter) and tensor.layout == torch.strided
    return (
        is_plain
        and tensor.numel() > 0
        and not (tensor.is_meta or tensor.is_complex() or tensor.is_quantized)
    )


def _is_shuffled(network: Network, tensor: torch.Tensor) -> bool:
    """Say whether all agents have the same values, like a permutation or a mask of a fixed size."""
    return not sharing.differing(network, [tensor.flatten().long().sort().values])

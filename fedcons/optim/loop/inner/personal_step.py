"""The step of the personal parameters, which is a call of the local optimizer of its own.

Neither call sees the other's gradients or running figures. So the shared tensors keep the same bits
at every agent, even under an optimizer that couples its tensors, or counts its calls.
"""

import contextlib
import math
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import optim

from fedcons.errors import InputError
from fedcons.optim.loop import local
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.inner.closure import Evaluation, may_need_closure
from fedcons.optim.loop.inner.rates import scaled_lr
from fedcons.optim.loop.inner.stepping import put_in_grad, step_along
from fedcons.optim.loop.samples import sample, sample_places
from fedcons.optim.replica import groups, sharing
from fedcons.optim.replica.personal import Personal
from fedcons.optim.replica.pieces import squared_norms
from fedcons.optim.state import Packed

#: Numbers that an optimizer keeps outside its parameters' states, by their place and their name.
Figures = dict[tuple[int, str], Any]


@dataclass(frozen=True)
class _Saved:
    """What a state holds of the personal parameters, besides the local optimizer's own state."""

    #: Where they stand among the optimizer's parameters.
    places: list[int] = field(default_factory=list)
    agent: int | None = None
    checksums: list[int] = field(default_factory=list)
    #: Unless an optimizer is wrapped, their values.
    values: list[torch.Tensor] = field(default_factory=list)
    figures: Figures = field(default_factory=dict)


@dataclass(frozen=True)
class _Aside:
    """A personal gradient that `synchronize` has taken out of `.grad`, and the zeros left there."""

    gradient: torch.Tensor | None
    zeros: torch.Tensor


class PersonalStep:
    """Steps the personal parameters along this agent's own gradient."""

    def __init__(self, optimizer: optim.Optimizer, personal: Personal) -> None:
        self._optimizer = optimizer
        self._personal = personal
        self._figures: Figures = {}
        self._aside: dict[torch.Tensor, _Aside] = {}
        #: The length of the shared mean as the loop was given it, or NaN if no step may follow.
        self._mean_length = 0.0
        #: A state that has been loaded, until a step has looked at whose it is.
        self._loaded: _Saved | None = None

    @property
    def tensors(self) -> list[torch.Tensor]:
        return self._personal.held_in(self._optimizer.param_groups)

    def _everything(self) -> list[torch.Tensor]:
        return [p for group in self._optimizer.param_groups for p in group["params"]]

    def take(self, factor: float, lr_factor: float, evaluation: Evaluation | None) -> None:
        """Step along `.grad` times `factor`, unless that is not finite."""
        gradients = {p: p.grad for p in self.tensors if p.grad is not None}
        if not (gradients and math.isfinite(factor * _length(list(gradients)))):
            return
        optimizer = self._optimizer
        everything = self._everything()

        def forces() -> list[torch.Tensor | None]:
            return [gradients[p] * factor if p in gradients else None for p in everything]

        def same_gradient() -> object:
            """The user's closure may make an exchange, and so must not run again."""
            put_in_grad(optimizer, everything, forces())
            return evaluation and evaluation.loss

        closure = same_gradient if evaluation and may_need_closure(optimizer) else None
        with contextlib.ExitStack() as around:
            if not local.is_torchs_own(optimizer):
                around.enter_context(self._leaving_shared_alone())
                around.enter_context(self._own_figures())
            around.enter_context(scaled_lr(optimizer, lr_factor, 1.0, list(gradients)))
            step_along(optimizer, everything, forces(), closure)

    @contextlib.contextmanager
    def _leaving_shared_alone(self) -> Iterator[None]:
        shared = list(groups.trainable(self._personal.shared_groups(self._optimizer.param_groups)))
        places = sample_places(shared)
        before = sample(shared, places)
        yield
        if not np.array_equal(before, sample(shared, places), equal_nan=True):
            raise InputError(
                f"{type(self._optimizer).__name__} moves parameters that have no gradient, so it "
                "cannot step the personal ones alone. Give those to an optimizer of their own"
            )

    @contextlib.contextmanager
    def _own_figures(self) -> Iterator[None]:
        """Keep apart what this step writes, such as a count of steps or an estimate of the lr."""
        common = _read_figures(self._optimizer)
        _write_figures(self._optimizer, self._figures)
        try:
            yield
        finally:
            found = _read_figures(self._optimizer)
            self._figures = {
                key: value
                for key, value in found.items()
                if key in self._figures or key not in common or value != common[key]
            }
            _write_figures(self._optimizer, {key: common.get(key) for key in self._figures})

    # Between `synchronize` and the step

    @property
    def are_finite(self) -> bool:
        return math.isfinite(_length(self.tensors))

    def set_aside(self, shared: Sequence[torch.Tensor], is_of_use: bool) -> None:
        """Leave zeros in `.grad`, so that every agent's loop finds the same norm to clip by."""
        self._mean_length = _length(shared) if is_of_use else math.nan
        for tensor in self.tensors:
            if tensor.requires_grad:
                self._aside[tensor] = aside = _Aside(tensor.grad, torch.zeros_like(tensor))
                tensor.grad = aside.zeros

    def shortening(self, shared: Sequence[torch.Tensor], scaling: LossScaling | None) -> float:
        """Return the factor by which the loop has changed the length of the mean since then."""
        if not self._mean_length:
            return scaling.unscaled_by if scaling else 1.0
        return _length(shared) / self._mean_length

    def put_back(self, factor: float = 1.0) -> None:
        """Add to `.grad` what was set aside, times `factor`, unless the loop has cleared it."""
        aside, self._aside = self._aside, {}
        for tensor, each in aside.items():
            if tensor.grad is not each.zeros:
                continue
            if each.gradient is not None:
                each.zeros.add_(each.gradient, alpha=factor)
            elif not each.zeros.any():
                tensor.grad = None

    def forget(self) -> None:
        self._aside = {}

    # Saved states

    def snapshot(self, agent: int) -> Packed:
        if not (tensors := self.tensors):
            return {}
        values = [] if local.is_wrapped(self._optimizer) else [p.detach().clone() for p in tensors]
        saved = _Saved(self._places(), agent, self._checksums(), values, dict(self._figures))
        return vars(self._loaded or saved)

    def _places(self) -> list[int]:
        return [k for k, p in enumerate(self._everything()) if p in self._personal.parameters]

    def _checksums(self) -> list[int]:
        return [sharing.checksum(tensor) for tensor in self.tensors]

    def shared_when_saved(self, packed: Packed) -> list[torch.Tensor] | None:
        """List the parameters that were shared when a state was saved, if they were others."""
        places = _Saved(**packed).places
        if places == self._places():
            return None
        return [p for place, p in enumerate(self._everything()) if place not in places]

    def restore(self, packed: Packed, agent: int) -> None:
        saved = _Saved(**packed)
        self._figures = dict(saved.figures) if self.tensors else {}
        self._loaded = saved if saved.agent not in (None, agent) else None
        if saved.agent == agent and saved.places == self._places():
            for tensor, values in zip(self.tensors, saved.values, strict=False):
                tensor.detach().copy_(values)

    def settle_load(self) -> None:
        """Drop another agent's optimizer state, unless its personal weights were loaded too."""
        loaded, self._loaded = self._loaded, None
        if loaded is not None and loaded.checksums != self._checksums():
            self._figures = {}
            for optimizer in local.nested(self._optimizer):
                for tensor in self.tensors:
                    optimizer.state.pop(tensor, None)


@contextlib.contextmanager
def without_gradients(tensors: Sequence[torch.Tensor]) -> Iterator[None]:
    """Have the local optimizer pass over these tensors."""
    gradients = [tensor.grad for tensor in tensors]
    clear_gradients(tensors)
    try:
        yield
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient


def clear_gradients(tensors: Sequence[torch.Tensor]) -> None:
    for tensor in tensors:
        tensor.grad = None


def _length(tensors: Sequence[torch.Tensor]) -> float:
    return math.sqrt(squared_norms([tensor.grad for tensor in tensors]).sum())


def _holders(outer: optim.Optimizer) -> list[MutableMapping[Any, Any]]:
    """List where figures may be kept. The groups come last, since more may be added."""
    optimizers = list(local.nested(outer))
    places = [place for each in optimizers for place in (vars(each), each.state)]
    places += [group for each in optimizers for group in each.param_groups]
    return list({id(place): place for place in places}.values())


def _read_figures(optimizer: optim.Optimizer) -> Figures:
    figures: Figures = {}
    for number, place in enumerate(_holders(optimizer)):
        for name, value in place.items():
            if isinstance(name, str) and type(value) in (int, float):
                figures[number, name] = value
            elif isinstance(name, str) and isinstance(value, torch.Tensor) and value.numel() == 1:
                figures[number, name] = value.detach().clone()
    return figures


def _write_figures(optimizer: optim.Optimizer, figures: Figures) -> None:
    """None removes a figure."""
    places = _holders(optimizer)
    for (number, name), value in figures.items():
        if value is None:
            places[number].pop(name, None)
        else:
            places[number][name] = value

"""A model and its optimizer under one method. DDP and the wrapping methods look alike from here."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch

from fedcons.errors import DivergedError, InputError
from fedcons.network.exchange import Network
from fedcons.network.gloo.ddp import CountedDDP, broadcast_bytes
from fedcons.optim.base import Optimizer
from fedcons.optim.replica import serialization
from fedcons.racing.plan import Method
from fedcons.report import console


class Contender(Protocol):
    """What the user's loop trains with, and what a `Meter` needs to know of it."""

    @property
    def model(self) -> torch.nn.Module: ...

    @property
    def optimizer(self) -> torch.optim.Optimizer: ...

    @property
    def rounds(self) -> int:
        """The sequential hops so far, including any that setting up took."""

    @property
    def bytes_sent(self) -> int:
        """The same for this agent's bytes."""

    def check_step(self) -> None:
        """Raise if the step that has just been taken went wrong."""

    def finish(self) -> None:
        """Keep the other agents company until all of them have called this."""


class UnderDDP:
    """torch's DDP, with the user's own optimizer."""

    def __init__(
        self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, network: Network, name: str
    ) -> None:
        for part, module in model.named_modules():
            if isinstance(module, torch.nn.Embedding | torch.nn.EmbeddingBag) and module.sparse:
                raise InputError(f"DDP's sparse gradients cannot be counted; make {part} dense")
        self.model = CountedDDP(model, name)
        self.optimizer = optimizer
        self._network = network
        self._trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._reductions_before_step = self.model.reductions.count
        # So that one loop serves every method. Under DDP, models and gradients are equal already.
        optimizer.average = optimizer.synchronize = _do_nothing  # type: ignore[attr-defined]

    @property
    def rounds(self) -> int:
        return self.model.reductions.rounds

    @property
    def bytes_sent(self) -> int:
        return self.model.reductions.bytes_sent

    @torch.no_grad()
    def check_step(self) -> None:
        if self.model.reductions.count == self._reductions_before_step:
            self._refuse_unshared_gradients()
        self._reductions_before_step = self.model.reductions.count
        for name, parameter in self._trained.items():
            # The sum is the quicker test, but it can overflow by itself.
            if not parameter.sum().isfinite() and not parameter.isfinite().all():
                raise DivergedError(f"{name} is no longer finite")

    def _refuse_unshared_gradients(self) -> None:
        """Without this, each agent would train alone, and the results would pass for DDP's."""
        if not any(p.grad is not None and p.grad.any() for p in self._trained.values()):
            return
        for name, parameter in self._trained.items():
            if parameter.grad is None:
                raise InputError(
                    f"DDP needs a gradient for every parameter that it trains, but {name} got "
                    "none; freeze it with requires_grad_(False) before run.prepare"
                )
        raise InputError(
            "DDP did not average this step's gradients; get the loss by calling the model that "
            "run.prepare returned, and not its parts or its other methods"
        )

    def finish(self) -> None:
        furthest = self.model.rest(self._raise_if_an_agent_is_lost)
        if furthest is not None:
            self._take_state_of(furthest)
        self._reductions_before_step = self.model.reductions.count

    def _take_state_of(self, source: int) -> None:
        """Give every agent the source's parameters and optimizer state."""
        parameters = [parameter.detach() for parameter in self.model.parameters()]
        saved = self.optimizer.state_dict()
        own = (parameters, saved["state"]) if self._network.rank == source else None
        newest, state = serialization.unpack(
            [broadcast_bytes(b"".join(serialization.pack(own).parts), source)]
        )
        for parameter, values in zip(parameters, newest, strict=True):
            parameter.copy_(values)
        self.optimizer.load_state_dict({**saved, "state": state})

    def _raise_if_an_agent_is_lost(self) -> None:
        """Any use of the links raises then, even one that has no peers and so sends nothing."""
        self._network.begin_series("a rest", {}, hops=0)


def _do_nothing(model: torch.nn.Module | None = None) -> None:
    """Stand in for `average` or `synchronize`."""


class Wrapped:
    """The user's own model, with whatever a method makes of the optimizer."""

    def __init__(
        self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, method: Callable, label: str
    ) -> None:
        self.model = model
        self.optimizer = wrapper = method(optimizer, model=model)
        if not isinstance(wrapper, torch.optim.Optimizer):
            raise InputError(f"methods[{label!r}] must return an optimizer, not {wrapper!r}")
        is_counted = hasattr(wrapper, "rounds") and hasattr(wrapper, "bytes_sent")
        if not is_counted and wrapper is not optimizer:
            console.complain(
                f"warning: the optimizer of {label!r} has no rounds and bytes_sent, so whatever "
                "it sends counts as nothing"
            )
        self._finish = getattr(wrapper, "finish", None)

    @property
    def rounds(self) -> int:
        return getattr(self.optimizer, "rounds", 0)

    @property
    def bytes_sent(self) -> int:
        return getattr(self.optimizer, "bytes_sent", 0)

    def check_step(self) -> None:
        """The optimizer raises by itself."""

    def finish(self) -> None:
        if self._finish is not None:
            self._finish()


def try_out(label: str, method: Method) -> None:
    """Build one of fedcons's methods on a tiny model, so that a bad setting is found at once.

    Any other callable may depend on the user's model, and is left alone.
    """
    function = method.func if isinstance(method, partial) else method
    if callable(method) and isinstance(function, type) and issubclass(function, Optimizer):
        model = torch.nn.Linear(1, 1)
        try:
            method(torch.optim.SGD(model.parameters(), lr=1.0), model=model)
        except (InputError, TypeError) as error:
            raise InputError(f"methods[{label!r}]: {error}") from None

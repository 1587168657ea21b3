"""Wrapping a framework's optimizers, and giving the agents their common model when it is needed."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch

from fedcons.errors import AgentLostError, InputError
from fedcons.optim.wrapping import WrappingOptimizer, WrappingOptions, decentralised_within

#: One of the four methods, or anything else that wraps an optimizer as they do.
Method = Callable[..., WrappingOptimizer]
#: The arguments that go to the method. `model` is the framework's, and the method is given it too.
_OPTIONS = WrappingOptions.__annotations__.keys() - {"model"}


def take_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take the method's arguments out of a constructor's, which leaves the framework's."""
    return {name: arguments.pop(name) for name in sorted(_OPTIONS & arguments.keys())}


class FrameworkOptimizers:
    """The fedcons optimizers of one training run, and the model that they train."""

    def __init__(
        self,
        model: torch.nn.Module,
        optimizers: Sequence[torch.optim.Optimizer],
        method: Method,
        options: Mapping[str, object],
    ) -> None:
        """Wrap each plain one. One that is, or wraps, a fedcons optimizer is used as it is."""
        self._model = model
        #: What the framework is to step, and the fedcons optimizer within each.
        self.outer: list[torch.optim.Optimizer] = []
        self.inner: list[WrappingOptimizer] = []
        #: Whether any has stepped since the agents last took their mean model.
        self._has_stepped = False
        for optimizer in optimizers:
            ours = decentralised_within(optimizer)
            if ours is None:
                # One optimizer is enough to look after the frozen weights and the buffers.
                needs_model = not self.inner or options.get("personal")
                own = {"model": model if needs_model else None, **options}
                # A scheduler keeps the plain optimizer, whose groups are also the wrapper's.
                optimizer = ours = method(optimizer, None, **own)
            if not (isinstance(ours, WrappingOptimizer) and ours.set_up_for_mini_batches()):
                raise InputError(
                    f"this {type(ours).__name__} cannot step on mini-batches; give the trainer a "
                    "torch optimizer"
                )
            self.outer.append(optimizer)
            self.inner.append(ours)

    @property
    def is_elastic(self) -> bool:
        return any(optimizer.is_elastic for optimizer in self.inner)

    @property
    def steps(self) -> int:
        return self.inner[0].steps

    @property
    def lowest_agent(self) -> int:
        return min(self.inner[0].agents, default=0) if self.inner else 0

    def note_step(self) -> None:
        self._has_stepped = True

    def keep_in_step(self, schedulers: Iterable[Any]) -> None:
        if self.is_elastic:
            self.inner[0].keep_in_step(*schedulers)

    def synchronize(self) -> None:
        """Put the agents' mean gradient in `.grad`, as DDP would have by now."""
        for outer, inner in zip(self.outer, self.inner, strict=True):
            if outer is inner:  # Opacus must have added its noise before a gradient leaves
                inner.synchronize()

    @property
    def sum_gradients(self) -> bool:
        return all(optimizer.sums_gradients for optimizer in self.inner)

    @property
    def are_apart(self) -> bool:
        """Whether the agents' models may differ. All agents at one step find the same."""
        if not self._has_stepped or (self.is_elastic and self.sum_gradients):
            return False
        # A schedule-free optimizer's `eval` moves the weights by each agent's own state.
        return not all(
            optimizer.leaves_one_model
            and (optimizer.sums_gradients or not hasattr(optimizer, "eval"))
            for optimizer in self.inner
        )

    def average(self) -> None:
        """Give every agent the mean model. All of them must call it."""
        for optimizer in self.inner:
            optimizer.average(self._model)
        self._has_stepped = False

    def average_for_checkpoint(self) -> None:
        """As `average`. If a run has failed, one agent's model is better than none."""
        try:
            self.average()
        except (AgentLostError, InputError) as error:
            logging.getLogger("fedcons").warning(
                "this checkpoint may hold one agent's own model, and not the mean: %s", error
            )

    def finish(self) -> None:
        """Leave every agent with one model, at the end of training."""
        if self.is_elastic:
            self.inner[0].finish()
            self._has_stepped = False
        elif self.are_apart:
            self.average()

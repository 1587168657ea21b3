"""Wrapping a framework's optimizers, and giving the agents their common model when it is needed."""

import logging
from collections.abc import Callable, Mapping

import torch

from fedcons.errors import AgentLostError, InputError
from fedcons.optim.wrapping import WrappingOptimizer, decentralised_within

#: One of the four methods, or anything else that wraps an optimizer as they do.
Method = Callable[..., WrappingOptimizer]


class FrameworkOptimizers:
    """The fedcons optimizers of one training run, and the model that they train."""

    def __init__(
        self, model: torch.nn.Module, method: Method, options: Mapping[str, object]
    ) -> None:
        self._model = model
        self._method = method
        self._options = options
        #: Each, with its steps when the agents last took their mean model.
        self._averaged_at: dict[WrappingOptimizer, int] = {}
        #: Those that nothing wraps. Opacus must have added its noise before a gradient leaves.
        self._outermost: list[WrappingOptimizer] = []

    def decentralise(self, optimizer: torch.optim.Optimizer) -> torch.optim.Optimizer:
        """Wrap a plain optimizer. One that is, or wraps, a fedcons optimizer is used as it is."""
        ours = decentralised_within(optimizer)
        if ours is None:
            # One optimizer is enough to look after the frozen weights and the buffers.
            model = None if self._averaged_at else self._model
            # A scheduler keeps the plain optimizer, whose groups are also the wrapper's.
            optimizer = ours = self._method(optimizer, None, **{"model": model, **self._options})
        if not (isinstance(ours, WrappingOptimizer) and ours.set_up_for_mini_batches()):
            raise InputError(
                f"this {type(ours).__name__} cannot step on mini-batches; give the trainer a torch "
                "optimizer"
            )
        self._averaged_at[ours] = ours.steps
        if optimizer is ours:
            self._outermost.append(ours)
        return optimizer

    def synchronize(self) -> None:
        """Put the agents' mean gradient in `.grad`, as DDP would have by now."""
        for optimizer in self._outermost:
            optimizer.synchronize()

    def average(self) -> None:
        """Give every agent the mean model. All of them must call it."""
        for optimizer in self._averaged_at:
            optimizer.average(self._model)
            self._averaged_at[optimizer] = optimizer.steps

    def average_if_apart(self) -> None:
        """As `average`, but it sends nothing if the agents hold one model already."""
        if any(
            optimizer.steps != steps and not optimizer.leaves_one_model
            for optimizer, steps in self._averaged_at.items()
        ):
            self.average()

    def average_for_checkpoint(self) -> None:
        """As `average_if_apart`. If a run has failed, one agent's model is better than none."""
        try:
            self.average_if_apart()
        except (AgentLostError, InputError) as error:
            logging.getLogger("fedcons").warning(
                "this checkpoint may hold one agent's own model, and not the mean: %s", error
            )

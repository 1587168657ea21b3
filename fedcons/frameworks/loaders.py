"""Giving every agent's epoch the same number of batches.

A framework logs, validates and saves together with the other agents, at steps that each counts
for itself. An agent that left its loop early for `finish` would miss those. So an agent with fewer
batches starts its loader again, as `DistributedSampler` repeats rows to the same end.
"""

import itertools
import logging
from collections.abc import Iterator
from typing import Any

from fedcons.errors import InputError
from fedcons.frameworks.agents import Agents
from fedcons.optim.running.batches import length_of

_END = object()


def rows_differ(dataset: Any, agents: Agents) -> bool:
    """Say whether the agents' data sets differ in length, and so cannot be copies of one."""
    return not agents.spread(length_of(dataset) or 0).are_equal


def evened(loader: Any, agents: Agents) -> Any:
    """Return the loader, or a stand-in that goes on for as long as any other agent's."""
    if agents.size == 1:
        return loader
    own = length_of(loader)
    without_length, empty = agents.add(own is None, own == 0)
    if empty or own == 0:
        whose = "this" if own == 0 else "another"
        raise InputError(f"{whose} agent's training loader has no batches")
    longest = None
    if not without_length:
        longest, are_equal = agents.spread(own or 0)
        if are_equal and not agents.is_elastic:
            return loader
        if own is not None and own < longest:
            logging.getLogger("fedcons").warning(
                "this agent has %d batches and another has %d, so it repeats some in each epoch",
                *(own, longest),
            )
    kind = _StatefulEvenLoader if hasattr(loader, "load_state_dict") else EvenLoader
    return kind(loader, longest, agents)


class EvenLoader:
    """Yields a loader's batches, and then its first ones again, until all agents are at an end.

    Under `min_agents` an agent may jump to any point of an epoch. So there it never ends, and each
    epoch goes on where the last one stopped. The framework counts up to its length.
    """

    def __init__(self, loader: Any, length: int | None, agents: Agents, skipped: int = 0) -> None:
        """Without a `length`, a fixed group must ask each other before every batch."""
        self.loader = loader
        self._length = length
        self._agents = agents
        self._skipped = skipped
        self._endless: Iterator[Any] | None = None

    def __getattr__(self, name: str) -> Any:
        """The frameworks look for a loader's `sampler`, `dataset` and `set_epoch`."""
        if name == "loader":  # as it is being unpickled
            raise AttributeError(name)
        return getattr(self.loader, name)

    def __len__(self) -> int:
        if self._length is None:
            raise TypeError("some agent's loader has no length")
        return self._length - self._skipped

    def __iter__(self) -> Iterator[Any]:
        if not self._agents.is_elastic:
            return itertools.islice(self._epoch(iter(self.loader)), self._skipped, None)
        self._endless = self._endless or self._again_and_again()
        return self._endless

    def skipping(self, batches: int) -> "EvenLoader":
        """Return the rest of an epoch, of which so many batches have been trained on."""
        if self._agents.is_elastic:
            return self
        return EvenLoader(self.loader, self._length, self._agents, batches)

    def _epoch(self, own: Iterator[Any]) -> Iterator[Any]:
        has_ended, repeated = False, self._again_and_again()
        for _ in itertools.count() if self._length is None else range(self._length):
            batch = _END if has_ended else next(own, _END)
            has_ended = batch is _END
            if self._length is None and self._agents.all(has_ended):
                return
            yield next(repeated) if has_ended else batch

    def _again_and_again(self) -> Iterator[Any]:
        while True:
            own = iter(self.loader)
            if (first := next(own, _END)) is _END:
                raise InputError(
                    "this agent's training loader has run out before the others', and is empty "
                    "when started again. Give every agent as many batches"
                )
            yield first
            yield from own


class _StatefulEvenLoader(EvenLoader):
    """Lightning saves the state only of a loader whose class has these methods."""

    def state_dict(self) -> Any:
        return self.loader.state_dict()

    def load_state_dict(self, state: Any) -> None:
        self.loader.load_state_dict(state)

"""Giving every agent's epoch the same number of batches.

A framework logs, validates and saves in collectives of its own, at steps that each process counts
for itself. An agent that left its loop early for `finish` would miss them. So an agent with fewer
batches starts its loader again, as `DistributedSampler` repeats rows to the same end.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any

from fedcons.errors import InputError

#: Returns every agent's whole number, by rank. All the agents must call it together.
Gather = Callable[[int], list[int]]
_NO_LENGTH = -1
_END = object()


def length_of(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def evened(loader: Any, gather: Gather, rank: int) -> Any:
    """Return the loader, or a stand-in that goes on for as long as any other agent's."""
    own = length_of(loader)
    lengths = gather(_NO_LENGTH if own is None else own)
    if len(lengths) == 1 or (own is not None and set(lengths) == {own}):
        return loader
    if _NO_LENGTH not in lengths:
        if 0 in lengths:
            raise InputError(f"agent {lengths.index(0)}'s training loader has no batches")
        if lengths[rank] < max(lengths):
            logging.getLogger("fedcons").warning(
                "agent %d has %d batches and another has %d, so it repeats some in each epoch",
                *(rank, own, max(lengths)),
            )
    kind = _StatefulEvenLoader if hasattr(loader, "load_state_dict") else EvenLoader
    return kind(loader, None if _NO_LENGTH in lengths else max(lengths), gather)


class EvenLoader:
    """Yields a loader's batches, and then its first ones again, until all agents are at an end."""

    def __init__(self, loader: Any, length: int | None, gather: Gather, skipped: int = 0) -> None:
        """Without a `length`, the agents must ask each other before every batch."""
        self.loader = loader
        self._length = length
        self._gather = gather
        self._skipped = skipped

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
        return itertools.islice(self._batches(iter(self.loader)), self._skipped, None)

    def skipping(self, batches: int) -> "EvenLoader":
        """Return the rest of an epoch, of which so many batches have been trained on."""
        return EvenLoader(self.loader, self._length, self._gather, batches)

    def _batches(self, own: Iterator[Any]) -> Iterator[Any]:
        has_ended = False
        for _ in itertools.count() if self._length is None else range(self._length):
            batch = next(own, _END)
            has_ended = has_ended or batch is _END
            if self._length is None and all(self._gather(int(has_ended))):
                return
            if batch is _END:
                own = iter(self.loader)
                batch = next(own, _END)
            if batch is _END:
                raise InputError(
                    "this agent's training loader has run out before the others', and is empty "
                    "when started again. Give every agent as many batches"
                )
            yield batch


class _StatefulEvenLoader(EvenLoader):
    """Lightning saves the state only of a loader whose class has these methods."""

    def state_dict(self) -> Any:
        return self.loader.state_dict()

    def load_state_dict(self, state: Any) -> None:
        self.loader.load_state_dict(state)

"""Going through a loader, epoch after epoch, by a count of steps that may jump."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from fedcons.errors import InputError

#: A loop that takes no step in so many epochs never will.
_MOST_IDLE_EPOCHS = 1000
_END = object()


@dataclass
class _Epoch:
    """One pass over a loader."""

    loader: Iterable[Any]
    number: int
    batches: Iterator[Any]
    #: The batches that have been taken from it.
    taken: int = 0


class Batches:
    """Keeps one loop's place in its loader, from one call of `until` to the next.

    A resumed loop starts at the batch that its steps have led to. After a jump it ends its epoch,
    since the others would wait while it skipped, and then takes up theirs.
    """

    def __init__(self) -> None:
        #: How many batches the loop takes for a step, once it has been seen to take one.
        self.per_step: int | None = None
        #: The steps after the last `finish` that has ended such a call.
        self.finished_at: int | None = None
        self._epoch: _Epoch | None = None

    def start_again(self, per_step: int | None) -> None:
        """A state has been loaded."""
        self.per_step = per_step or self.per_step
        self.finished_at = self._epoch = None

    def until(self, loader: Iterable[Any], last: int, steps: Callable[[], int]) -> Iterator[Any]:
        """Yield batches until `steps()` has reached `last`."""
        idle_batches = idle_epochs = 0
        while (before := steps()) < last:
            if self._epoch is None or self._epoch.loader is not loader:
                self._epoch = _begin(loader, *self._place(loader, before))
            epoch = self._epoch
            batch = next(epoch.batches, _END)
            if batch is _END:
                idle_epochs += 1
                _require_progress(epoch, idle_epochs)
                number = max(epoch.number + 1, self._place(loader, before)[0])
                self._epoch = _begin(loader, number, skipped=0)
                continue
            epoch.taken += 1
            idle_batches += 1
            yield batch
            if steps() != before:
                self.per_step = self.per_step or idle_batches
                idle_batches = idle_epochs = 0
        if self._epoch and self._epoch.taken == length_of(self._epoch.loader):
            self._epoch.batches = iter(())  # which lets a loader's workers end

    def _place(self, loader: Iterable[Any], steps: int) -> tuple[int, int]:
        """Return the epoch that so many steps lead to, and the batches of it that they take."""
        length = length_of(loader)
        return divmod(steps * (self.per_step or 1), length) if length else (0, 0)


def length_of(loader: Any) -> int | None:
    """Return None for a loader or a data set that has no length."""
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def _begin(loader: Iterable[Any], number: int, skipped: int) -> _Epoch:
    batch_sampler = getattr(loader, "batch_sampler", None)
    samplers = [getattr(owner, "sampler", None) for owner in (loader, batch_sampler)]
    for shuffler in {id(each): each for each in (loader, batch_sampler, *samplers)}.values():
        if set_epoch := getattr(shuffler, "set_epoch", None):
            set_epoch(number)
    return _Epoch(loader, number, itertools.islice(loader, skipped, None), taken=skipped)


def _require_progress(ended: _Epoch, idle_epochs: int) -> None:
    if not ended.taken:
        raise InputError(
            "the loader has no batches. One that can be gone through only once, as a generator "
            "can, must last for all the steps"
        )
    if idle_epochs > _MOST_IDLE_EPOCHS:
        raise InputError(f"the loop has taken no step in {_MOST_IDLE_EPOCHS:,} epochs")

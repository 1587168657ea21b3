"""A loader that draws each row at the study's rate, and knows which batches it has given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from opacus.data_loader import wrap_collate_with_empty
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch.utils.data import DataLoader

from fedcons.optim.arguments import UsageError
from fedcons.privacy.plan import Plan
from fedcons.privacy.randomness import secret_generator

#: The options of the user's loader that have no bearing on which rows are drawn.
_KEPT_OPTIONS = (
    "num_workers",
    "pin_memory",
    "timeout",
    "worker_init_fn",
    "multiprocessing_context",
    "generator",
    "prefetch_factor",
    "persistent_workers",
)


class _CountingCollate:
    """Gives each batch with its number of rows, which cannot be told from any kind of batch."""

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
        self._collate = wrap_collate_with_empty(collate_fn=collate)
        self._collate([dataset[0]])  # Opacus shapes an empty batch after the first that it has seen

    def __call__(self, rows: list[Any]) -> tuple[int, Any]:
        return len(rows), self._collate(rows)


@dataclass(frozen=True)
class WithoutLength:
    """Hides a loader's length, so that a resumed loop has no place in the epoch to skip to."""

    loader: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.loader)


class PrivateLoader(DataLoader[Any]):
    """Opacus's Poisson sampling, with as many batches in an epoch at every site."""

    def __init__(
        self, original: DataLoader[Any], plan: Plan, before_batch: Callable[[], None]
    ) -> None:
        dataset: Any = original.dataset
        sampler = UniformWithReplacementSampler(
            num_samples=len(dataset),
            sample_rate=plan.mechanism.sample_rate,
            generator=secret_generator(),
            steps=plan.steps_per_epoch,
        )
        super().__init__(
            dataset,
            batch_sampler=sampler,
            collate_fn=_CountingCollate(dataset, original.collate_fn),
            **{name: getattr(original, name) for name in _KEPT_OPTIONS},
        )
        self.sample_rate = plan.mechanism.sample_rate
        self._before_batch = before_batch
        #: The size of each batch that this pass has given since the last step.
        self._unused: list[int] = []

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        self._unused = []
        for rows, batch in super().__iter__():
            self._before_batch()
            self._unused.append(rows)
            yield batch
        self._unused = []  # a pass that only evaluates may come in the middle of another

    def use_batch(self) -> int:
        """Return the size of the one batch that a step is about to use."""
        if not self._unused:
            raise UsageError(
                "a private step needs a new batch from the loader that make_private returned. "
                "The ε does not hold for any other rows, or for a batch that is used twice"
            )
        if len(self._unused) > 1:
            raise UsageError(
                f"{len(self._unused)} batches have been drawn for one private step. Call step() "
                "once for each, even if it is empty or its loss is not finite. For larger steps, "
                "raise batch_size"
            )
        return self._unused.pop()

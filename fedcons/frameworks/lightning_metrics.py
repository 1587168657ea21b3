"""Pooling what a Lightning module logs, and its torchmetrics, by the agents' sums."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.logger_connector import result
from torchmetrics import Metric
from torchmetrics.utilities.data import dim_zero_sum

from fedcons.frameworks.agents import Agents
from fedcons.frameworks.replacing import replacing

_Logged = result._ResultMetric  # noqa: SLF001
_NEEDS_ROWS = "Use a metric whose states are all sums, as AUROC's are with thresholds=200"


@contextlib.contextmanager
def pooled_metrics(agents: Agents, may_pool: Callable[[], bool], names: set[str]) -> Iterator[None]:
    """Pool while `may_pool` says so. `names` gains those of the epoch's values that are pooled."""
    compute, sync = _Logged.compute, Metric.sync

    def compute_in_one_sum(value: Any) -> torch.Tensor:
        """Lightning sums a mean's two parts apart, and an agent could be lost between them."""
        meta = value.meta
        if not value.is_tensor or _is_synced_tensor(value):
            names.update((meta.name, meta.forked_name(on_step=False)))
        if not (value.is_tensor and meta.is_mean_reduction):
            return compute(value)
        total, rows = meta.sync(torch.stack([value.value, value.cumulated_batch_size]))
        return total / rows

    def sync_by_sums(
        metric: Metric,
        dist_sync_fn: Any = None,
        process_group: Any = None,
        should_sync: bool = True,
        distributed_available: Any = None,
    ) -> None:
        if dist_sync_fn or process_group or metric.process_group:  # the user has chosen a way
            sync(metric, dist_sync_fn, process_group, should_sync, distributed_available)
        else:
            sync(metric, _collective_for(metric, agents), None, should_sync, may_pool)

    with replacing(_Logged, "compute", compute_in_one_sum), replacing(Metric, "sync", sync_by_sums):
        yield


class StepValues:
    """Under `min_agents`, pools a training step's values only when they are about to be logged.

    A sum waits for the slowest agent, so one at every step would have that agent set the pace.
    """

    def __init__(self, trainer: Trainer, agents: Agents) -> None:
        self._trainer, self._agents = trainer, agents
        #: The latest value for each hook, name and kind of reduction.
        self._own: dict[tuple[str, str, str], torch.Tensor] = {}

    def held_back(self) -> contextlib.AbstractContextManager[None]:
        update = _Logged.update

        def update_alone(value: Any, *args: Any) -> None:
            meta = value.meta
            if not (self._trainer.training and meta.on_step and _is_synced_tensor(value)):
                return update(value, *args)
            meta.sync.should = False
            update(value, *args)
            meta.sync.should = True
            self._own[meta.fx, meta.name, meta.sync.op] = value._forward_cache  # noqa: SLF001
            return None

        return replacing(_Logged, "update", update_alone)

    def pool(self) -> None:
        """An agent that has just jumped may have logged other names than the rest."""
        named = [set(map(tuple, keys)) for keys in self._agents.announce([*self._own]).values()]
        for key in sorted(set.intersection(*named)):
            own = self._own.get(key, torch.zeros(()))
            own.detach().copy_(self._trainer.strategy.reduce(own, reduce_op=key[2]))
        self._own.clear()


def _is_synced_tensor(value: Any) -> bool:
    return bool(value.is_tensor and value.meta.sync.should and not value.meta.sync.rank_zero_only)


def _collective_for(metric: Metric, agents: Agents) -> Callable[..., list[torch.Tensor]]:
    """A metric asks for every agent's value of each state in turn, and then reduces those."""
    reductions = metric._reductions  # noqa: SLF001
    states = [getattr(metric, name) for name in reductions]
    are_tensors = all(isinstance(state, torch.Tensor) for state in states)
    if not (are_tensors and all(reduce is dim_zero_sum for reduce in reductions.values())):
        remedy = f"{type(metric).__name__} needs more than sums. {_NEEDS_ROWS}"
        return lambda state, group: agents.gather(state, remedy)

    def totals() -> Iterator[torch.Tensor]:
        flat = agents.sum(torch.cat([state.flatten().cpu().double() for state in states]))
        for state, total in zip(states, flat.split([s.numel() for s in states]), strict=True):
            yield total.view(state.shape).to(state)

    in_turn = totals()
    return lambda state, group: [next(in_turn)]

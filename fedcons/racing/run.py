"""The `run` that a user's training function is given."""

import contextlib
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from numbers import Real
from typing import Any
from weakref import WeakSet

import numpy as np
import torch

from fedcons.data import split as splits
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim import arguments
from fedcons.optim.base import Optimizer
from fedcons.optim.replica.model import WholeModel
from fedcons.racing.contenders import Contender, UnderDDP, Wrapped
from fedcons.racing.ledger import Mark
from fedcons.racing.meter import Meter
from fedcons.racing.plan import Plan
from fedcons.saved.comparison import OWN_KEYS


@dataclass
class StartingLine:
    """Makes every method start alike, even if the loop does not make its model alike each time."""

    network: Network
    #: At agent 0, the first method's starting values.
    _values: dict[str, torch.Tensor] = field(default_factory=dict)
    _used_optimizers: WeakSet[torch.optim.Optimizer] = field(default_factory=WeakSet)

    def line_up(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """Give every agent's model the values that agent 0's had under the first method."""
        if optimizer in self._used_optimizers:
            raise InputError("an earlier method has used this optimizer; make it inside train")
        self._used_optimizers.add(optimizer)
        tensors = dict([*model.named_parameters(), *model.named_buffers()])
        for name, values in self._values.items():
            if name in tensors and tensors[name].shape == values.shape:
                tensors[name].detach().copy_(values)
        WholeModel(model).share(self.network, held=())
        if self.network.rank == 0 and not self._values:
            self._values = {name: t.detach().to("cpu", copy=True) for name, t in tensors.items()}


class Run:
    """One agent's part in one method's run. `rank` is its number, and `size` counts the agents."""

    def __init__(
        self, plan: Plan, label: str, name: str, start: StartingLine, send: Callable[[Mark], None]
    ) -> None:
        """`name` is the same at all agents, and no other run has it. `send` takes the marks."""
        self.rank = start.network.rank
        self.size = start.network.size
        self._plan = plan
        self._label = label
        self._name = name
        self._start = start
        self._send = send
        self._first_mark = Mark()
        self._meter: Meter | None = None

    def prepare(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> tuple[Any, Any]:
        """Return the model and the optimizer to train with under this run's method.

        Every agent calls it once. Make any scheduler afterwards, on the optimizer that it returns.
        """
        if self._meter is not None:
            raise InputError("run.prepare can be called only once, with one model and optimizer")
        if not isinstance(model, torch.nn.Module):
            raise InputError(f"run.prepare takes a torch.nn.Module first, not {_kind(model)}")
        if not isinstance(optimizer, torch.optim.Optimizer) or isinstance(optimizer, Optimizer):
            raise InputError(f"run.prepare takes a plain torch optimizer, not {_kind(optimizer)}")
        self._require_all_to_prepare(prepares=True)
        self._start.line_up(model, optimizer)

        network, method = self._start.network, self._plan.methods[self._label]
        contender: Contender
        with torch.random.fork_rng(devices=[]):  # so that no method changes the batches to come
            if isinstance(method, str):
                contender = UnderDDP(model, optimizer, network, self._name)
            else:
                contender = Wrapped(model, optimizer, method, self._label)
        network.barrier()  # the clocks start together
        self._meter = Meter(contender, network, self._first_mark, self._send)
        self._meter.clock.watch(model)
        return contender.model, contender.optimizer

    def shard(self, labels: Any, split: str = "iid") -> torch.Tensor:
        """Return the indices of this agent's rows. They are the same under every method.

        Args:
            labels: One for each row, and the same at every agent.
            split: "iid" deals the rows out at random, and "blocks" in their order. "label" sorts
                them by label first, and "dirichlet" gives each agent its own mix of the labels.
        """
        arguments.choice("split", split, splits.SPLITS_BY_POSITION + splits.SPLITS_BY_LABEL)
        if not isinstance(labels, Sized) or getattr(labels, "ndim", 1) == 0:
            raise InputError(f"run.shard takes a label for each row, not {labels!r}")
        if len(labels) < self.size:
            raise InputError(f"run.shard got {len(labels)} rows, too few for {self.size} agents")
        if split in splits.SPLITS_BY_POSITION:
            shards = splits.divide_by_position(len(labels), split, self.size, self._plan.seed)
        else:
            shards = splits.divide_by_label(_as_vector(labels), split, self.size, self._plan.seed)
        return torch.as_tensor(shards[self.rank], dtype=torch.int64)

    def log(self, **values: float | torch.Tensor) -> None:
        """Record numbers at the present step. Each is averaged over the agents that log it there.

        It waits for no other agent, and is no part of the method's cost.
        """
        if self._meter is None:
            self._first_mark.logged.update(_as_numbers(values))
            return
        self._meter.clock.stand_still()
        self._meter.log(_as_numbers(values))
        self._meter.clock.go_on()

    # For `race_at_agent`. None of it is public.

    def end(self) -> None:
        """Wait until every agent's loop has ended, and send the last marks."""
        if self._meter is None:
            self._require_all_to_prepare(prepares=False)
        else:
            self._meter.finish_after_the_loop()

    def _require_all_to_prepare(self, prepares: bool) -> None:
        idle = self._start.network.who(Purpose.CONTROL, not prepares)
        if idle:
            raise InputError(f"train ended at agent {idle[0]} without calling run.prepare")


def _kind(value: object) -> str:
    return type(value).__name__


def _as_vector(labels: Any) -> np.ndarray:
    vector = np.asarray(labels.tolist() if isinstance(labels, torch.Tensor) else labels)
    if vector.size != len(labels):
        raise InputError(f"this split needs one label for each row, not the shape {vector.shape}")
    return vector.ravel()


def _as_numbers(values: dict[str, Any]) -> dict[str, float]:
    numbers = {}
    for name, value in values.items():
        if name in OWN_KEYS:
            raise InputError(f"run.log cannot take {name}, which the results have; rename it")
        if isinstance(value, torch.Tensor | np.ndarray | np.generic):
            with contextlib.suppress(RuntimeError, ValueError):  # it has several, or none
                value = value.item()
        if not isinstance(value, Real):
            shape = getattr(value, "shape", None)
            found = f"has the shape {tuple(shape)}" if shape else f"is {value!r}"
            raise InputError(f"run.log takes single numbers, but {name} {found}")
        numbers[name] = float(value)
    return numbers

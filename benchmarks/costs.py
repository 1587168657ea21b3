"""Small costs, each against the least that the same machine could do."""

import itertools
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

from benchmarks.harness import heart, table, timed
from benchmarks.pooling import correlated
from fedcons import spawn
from fedcons.models.linear import LinearModel
from fedcons.models.losses import Logistic
from fedcons.models.objective import Objective
from fedcons.optim import PPCM

#: A step is too short to time alone, so this many are timed together.
CALLS = 100


def alternately(works: list[Callable[[], object]], repeats: int) -> list[float]:
    """Median seconds, taken in turns so that a noisy machine is fair to all."""
    return np.median([[timed(work)[1] for work in works] for _ in range(repeats)], axis=0).tolist()


def gradient() -> None:
    x, y = correlated(500_000)
    objective = Objective(LinearModel(100), Logistic(), x, y)
    point = np.full(101, 0.01)
    with threadpool_limits(1):
        one_pass, own = alternately(
            [lambda: x @ point[:100], lambda: objective.evaluate(point)], 15
        )
    table(
        "One pass, ms | Loss and gradient, ms | Ratio",
        [(1e3 * one_pass, 1e3 * own, own / one_pass)],
    )


class _Idle(torch.optim.Optimizer):
    """An optimizer that does nothing, which shows what torch's wrapper around `step` costs."""

    def step(self, closure: None = None) -> None:
        pass


def _step_and_exchange() -> list[float]:
    """Return the seconds for `CALLS` bare exchanges, floors and PPCM steps."""
    rank, size = dist.get_rank(), dist.get_world_size()
    model = LinearModel(13)
    x, y = correlated(230 * size, 13)
    closure = Objective(model, Logistic(), x[rank::size].copy(), y[rank::size])
    optimizer = PPCM(model.parameters(), weight_decay=1e-3, tol=0)
    peers = sorted({(rank + 1) % size, (rank - 1) % size})
    outbox, *inbox = torch.zeros(1 + len(peers), 14, dtype=torch.float64)

    def exchange() -> None:
        receives = [dist.irecv(row, peer) for row, peer in zip(inbox, peers, strict=True)]
        for work in receives + [dist.isend(outbox, peer) for peer in peers]:
            work.wait()

    def repeated(work: Callable[[], object]) -> Callable[[], object]:
        return lambda: [work() for _ in range(CALLS)]

    idle = _Idle(model.parameters(), {})
    point = model.flat()

    def floor() -> None:
        idle.step()
        closure.evaluate(point)
        closure.evaluate(point)
        exchange()

    works = [exchange, floor, lambda: optimizer.step(closure)]
    return alternately([repeated(work) for work in works], 15)


def step() -> None:
    """The floor is an exchange, two gradients, and torch's wrapper around an empty `step`."""
    rows = []
    for agents in (2, 4):
        bare, floor, own = spawn(_step_and_exchange, agents)[0]
        rows.append((agents, 1e3 * bare / CALLS, floor / bare, own / bare))
    table("Agents | Bare exchange, ms | Floor / exchange | PPCM step / exchange", rows)


def start() -> None:
    numbers = itertools.count()

    def python(*words: str) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    def train() -> None:
        python("-m", "fedcons", "train", *heart(), "optimizer=ppcm", f"out={next(numbers)}")

    least, own = alternately([lambda: python("-c", "import torch"), train], 7)
    table("`import torch`, s | The heart command, s | Ratio", [(least, own, own / least)])

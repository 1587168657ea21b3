"""What `min_agents` costs as the agents grow in number: real processes, and simulated ones."""

import logging
import multiprocessing
import os
import socket
import statistics
import time
from collections.abc import Iterator, MutableSequence, Sequence
from unittest import mock

import psutil
import torch

from benchmarks.harness import table
from fedcons.optim import PPCM
from tests.network.membership.crowd import VICTIMS, Crowd

AGENTS, REPEATS = 32, 3
#: A run that has not got as far as it should after so many seconds is given up.
PATIENCE = 60


def _train(rank: int, port: int, options: dict, seen: MutableSequence[int]) -> None:
    """Train until killed. `seen` gets the number of agents in this one's last exchange."""
    place = {"RANK": rank, "WORLD_SIZE": AGENTS, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    os.environ.update({name: str(value) for name, value in place.items()})
    logging.getLogger("fedcons").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    model = torch.nn.Linear(8, 2)
    optimizer = PPCM(torch.optim.AdamW(model.parameters()), model=model, **options)
    while True:
        optimizer.zero_grad()
        model(torch.randn(4, 8)).square().mean().backward()
        optimizer.step()
        seen[rank] = len(optimizer.agents)


class _Run:
    """Agents of a tiny model on this machine, which are killed at the end of a `with` block."""

    def __init__(self, **options: object) -> None:
        context = multiprocessing.get_context("forkserver")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self._seen = context.RawArray("i", AGENTS)
        self._agents = {
            rank: context.Process(target=_train, args=(rank, port, options, self._seen))
            for rank in range(AGENTS)
        }

    def __enter__(self) -> "_Run":
        return self

    def __exit__(self, *error: object) -> None:
        self._end([rank for rank, agent in self._agents.items() if agent.pid])

    def start(self) -> tuple[float, int]:
        began = time.perf_counter()
        for agent in self._agents.values():
            agent.start()
        return self._await_exchange(began)

    def kill(self, ranks: Sequence[int]) -> tuple[float, int]:
        began = time.perf_counter()
        self._end(ranks)
        return self._await_exchange(began)

    def _end(self, ranks: Sequence[int]) -> None:
        for rank in ranks:
            self._agents[rank].kill()
        for rank in ranks:
            self._agents.pop(rank).join()

    def _await_exchange(self, began: float) -> tuple[float, int]:
        """Return the seconds until all have stepped together, and the most threads at any."""
        processes, threads = [psutil.Process(agent.pid) for agent in self._agents.values()], 0
        while any(self._seen[rank] != len(processes) for rank in self._agents):
            if time.perf_counter() - began > PATIENCE:
                raise TimeoutError("the agents did not come to an exchange")
            time.sleep(0.02)
            threads = max(threads, *(process.num_threads() for process in processes))
        return time.perf_counter() - began, threads


def _real_rows() -> Iterator[list]:
    with _Run() as run:  # the first agents wait for the server that they are forked from
        run.start()
    plain, starts, stalls = [], [], {name: [] for name in VICTIMS}
    for _ in range(REPEATS):
        for name, victims in VICTIMS.items():
            with _Run() as run:
                plain.append(run.start())
            with _Run(min_agents=AGENTS // 2, timeout=20) as run:
                starts.append(run.start())
                time.sleep(4)  # the spare links close
                stalls[name].append(run.kill(victims(AGENTS)))
    usual = statistics.median(seconds for seconds, _ in plain)
    events = {"Start without `min_agents`": plain, "Start with it": starts}
    for name, runs in (events | {f"Kill {name}": runs for name, runs in stalls.items()}).items():
        seconds, threads = zip(*runs, strict=True)
        median = statistics.median(seconds)
        yield [name, median, max(seconds), median / usual, max(threads)]


def _simulated_rows() -> Iterator[list]:
    for size in (8, 16, 32, 64, 128, 256):
        losses = []
        for victims in VICTIMS.values():
            crowd = Crowd(size)
            crowd.start(range(size))
            start = crowd.settle()
            crowd.kill(victims(size))
            losses.append(crowd.settle())
        costs = start, *losses
        yield [size, *(f"{cost.links}, {cost.dials}, {cost.messages}" for cost in costs)]


def real() -> None:
    table("Event | Seconds, median | Worst | Over a plain start | Most threads", _real_rows())


def simulated() -> None:
    with mock.patch.object(logging.getLogger("fedcons"), "disabled", True):
        table(
            " | ".join(["Agents", "Start", *(f"Kill {way}" for way in VICTIMS)]), _simulated_rows()
        )

"""When mixing with the neighbours is quicker than mixing with all: measured, and then modelled."""

import itertools
import math
import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.harness import SETTINGS, table
from benchmarks.links import Link, report, run_on_hosts
from benchmarks.tasks import Letter
from fedcons import spawn
from fedcons.network.graph import Graph
from fedcons.network.model_sum.routes import Routes
from fedcons.optim import PPCM

MIXINGS = "all", "neighbours"
TOPOLOGIES = "ring", "exponential"
LINK = Link(100, delay_ms=20)
TARGET, LR, MOST_STEPS = 0.85, 0.01, 1500


def _training(task: Letter, topology: str, mixing: str):
    """Yield the model after each step."""
    model = task.model(seed=0)
    optimizer = PPCM(task.optimizer(model, LR), topology=topology, mixing=mixing)
    for rows in task.batches(dist.get_rank()):
        optimizer.zero_grad()
        task.loss(model, rows).backward()
        optimizer.step()
        yield model


def _steps_needed(task: Letter, topology: str, mixing: str) -> float:
    """Count the steps until the mean of the agents' models reaches the target."""
    mean = task.model(seed=0)
    for step, model in zip(
        range(1, MOST_STEPS + 1), _training(task, topology, mixing), strict=False
    ):
        if step % 10 == 0:
            total = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
            dist.all_reduce(total)
            torch.nn.utils.vector_to_parameters(total / len(task.shards), mean.parameters())
            if task.score(mean) >= TARGET:
                return step
    return math.inf


def _time_steps(folder: str) -> None:
    dist.init_process_group("gloo")
    task = Letter(Path(folder), dist.get_world_size(), skewed=False)
    for topology, mixing in itertools.product(TOPOLOGIES, MIXINGS):
        times = [
            time.perf_counter() for _ in itertools.islice(_training(task, topology, mixing), 31)
        ]
        report(topology, mixing, (times[30] - times[10]) / 20)
    dist.barrier()


def _cost(graph: Graph, mixing: str) -> tuple[int, float]:
    """Return an exchange's delays and its copies of the model. gloo asks for a message first."""
    if mixing == "all":
        return Routes(graph).hops + 1, 2 * (graph.size - 1) / graph.size
    return 2, graph.degrees.max()


def _modelled_seconds(graph: Graph, mixing: str, model_bytes: int) -> float:
    delays, copies = _cost(graph, mixing)
    return delays * LINK.delay_ms / 1e3 + copies * model_bytes * 8e-6 / LINK.mbits


def _measured_rows(agents: int):
    timed = run_on_hosts(agents, LINK, __name__, SETTINGS.data)
    seconds = {(topology, mixing): own for topology, mixing, own in timed}
    tasks = [Letter(SETTINGS.data, agents, skewed) for skewed in (False, True)]
    model_bytes = sum(p.nbytes for p in tasks[0].model(seed=0).parameters())
    for topology, mixing in itertools.product(TOPOLOGIES, MIXINGS):
        steps = [spawn(_steps_needed, agents, (task, topology, mixing))[0] for task in tasks]
        step = seconds[topology, mixing]
        modelled = _modelled_seconds(Graph(topology, agents), mixing, model_bytes)
        yield [
            agents,
            topology,
            mixing,
            1e3 * step,
            1e3 * modelled,
            *steps,
            *(n * step for n in steps),
        ]


def _even_delay_ms(graph: Graph, model_bytes: int) -> float:
    """Return the delay above which an exchange with the neighbours is the quicker."""
    (our_delays, our_copies), (their_delays, their_copies) = (_cost(graph, m) for m in MIXINGS)
    ms_per_copy = model_bytes * 8e-3 / LINK.mbits
    return float((their_copies - our_copies) * ms_per_copy / (our_delays - their_delays))


def compare() -> None:
    table(
        "Agents | Graph | Mixing | A step, ms | Modelled | Steps, shuffled | sorted "
        "| Seconds, shuffled | sorted",
        itertools.chain.from_iterable(map(_measured_rows, (4, 8, 16))),
    )
    rows = []
    for agents in (4, 16, 64, 256, 1000):
        graphs = [Graph(topology, agents) for topology in TOPOLOGIES]
        delays = [_even_delay_ms(graph, model_bytes=4_000_000) for graph in graphs]
        rows.append([agents, *(Routes(graph).hops for graph in graphs), *delays])
    table("Agents | Hops, ring | exponential | Even at a delay of, ms: ring | exponential", rows)


if __name__ == "__main__":
    _time_steps(sys.argv[1])

"""What one of four agents costs the rest under `min_agents`, by being slow or being away."""

import statistics
import time
from collections.abc import Iterator

import torch.distributed as dist

from benchmarks.harness import SETTINGS, table
from benchmarks.tasks import Letter, Task
from fedcons import spawn
from fedcons.optim import PPCM

AGENTS, SLOW_AGENT, SEEDS = 4, 2, (0, 1, 2)
#: Each step is drawn out to this, so that no agent gains from a core that another leaves free.
STEP_SECONDS = 0.015
FORMS = {"PPCM": {}, '`mixing="all"`': {"mixing": "all"}, "`local_steps=4`": {"local_steps": 4}}


def _train(task: Task, seed: int, slowness: int, options: dict) -> tuple[float, float]:
    rank, model = dist.get_rank(), task.model(seed)
    optimizer = PPCM(task.optimizer(model, lr=0.02), model=model, **options)
    scheduler = task.scheduler(optimizer)
    optimizer.keep_in_step(scheduler)
    batches, began = task.batches(rank, seed), time.perf_counter()
    while optimizer.steps < task.steps:
        time.sleep(STEP_SECONDS * (slowness if rank == SLOW_AGENT else 1))
        optimizer.zero_grad()
        task.loss(model, next(batches)).backward()
        optimizer.step()
        scheduler.step()
    optimizer.finish()
    return task.steps / (time.perf_counter() - began), task.score(model)


def _rows() -> Iterator[list]:
    task = Letter(SETTINGS.data, AGENTS, skewed=True)
    for label, form in FORMS.items():
        even, uneven = [], []
        for seed in SEEDS:
            options = {**form, "min_agents": AGENTS - 1}
            even.append(spawn(_train, AGENTS, (task, seed, 1, options))[0])
            uneven.append(spawn(_train, AGENTS, (task, seed, 4, options))[0])
        short = Letter(SETTINGS.data, AGENTS, skewed=True)
        short.steps = 200
        waiting, _ = spawn(_train, AGENTS, (short, 0, 4, form))[0]
        (speed, accuracy), (kept, reached) = (
            map(statistics.mean, zip(*runs, strict=True)) for runs in (even, uneven)
        )
        shares = (f"{share / speed:.0%}" for share in (kept, waiting))
        yield [label, *shares, f"{accuracy:.3f}", f"{reached:.3f}"]


def _train_with_absence(task: Task, seed: int, returns: bool) -> tuple[float, float]:
    """One agent stops at 40% of the run. Returns the accuracy without it, and the final one."""
    rank, model = dist.get_rank(), task.model(seed)
    options = {"local_steps": 4, "min_agents": AGENTS - 1, "timeout": 1}
    optimizer = PPCM(task.optimizer(model, lr=0.02), model=model, **options)
    scheduler = task.scheduler(optimizer)
    optimizer.keep_in_step(scheduler)
    batches, began, without = task.batches(rank, seed), time.perf_counter(), 0.0
    while optimizer.steps < task.steps:
        if rank == SLOW_AGENT and optimizer.steps == 0.4 * task.steps:
            if not returns:
                return 0.0, 0.0
            time.sleep(options["timeout"] + (time.perf_counter() - began) / 2)
        time.sleep(STEP_SECONDS)
        optimizer.zero_grad()
        task.loss(model, next(batches)).backward()
        optimizer.step()
        scheduler.step()
        if rank == 0 and len(optimizer.agents) < AGENTS and optimizer.steps % 20 == 0:
            without = task.score(model)
    optimizer.finish()
    return without, task.score(model)


def absence() -> None:
    task, rows = Letter(SETTINGS.data, AGENTS, skewed=True), []
    for returns in (True, False):
        runs = [spawn(_train_with_absence, AGENTS, (task, seed, returns))[0] for seed in SEEDS]
        means = (f"{statistics.mean(scores):.3f}" for scores in zip(*runs, strict=True))
        rows.append(["For about a fifth of the run" if returns else "For good", *means])
    table("The agent is away | Last accuracy without it | At the end", rows)


def compare() -> None:
    table(
        "Form | Speed kept | Without `min_agents` | Accuracy, none slow | One slow",
        _rows(),
    )

"""Time to a held-out accuracy on four hosts in network namespaces, whose links are slow.

It has two parts. The steps that a method needs do not depend on the link, so every candidate is
first trained without a limit on the links. On each link, a few steps of the candidates then show
which is the quickest there, and that one is raced on new seeds.
"""

import contextlib
import itertools
import json
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer

from benchmarks.harness import SETTINGS, table
from benchmarks.links import Link, report, run_on_hosts
from benchmarks.tasks import Letter, mlp
from fedcons.optim import PPCM

AGENTS, TARGET, WIDTHS = 4, 0.88, (16, 1024, 1024, 26)
LINKS = Link(100), Link(100, delay_ms=20), Link(1000)
SPLITS = "sorted", "shuffled"
TUNING_SEED, RACING_SEEDS = 0, (1, 2, 3)
#: Accuracy is read about this often, just after an exchange, from a step that no method beats.
EVERY, FIRST_SCORED = 8, 88
#: A candidate that has not reached the target by then is dropped.
MOST_STEPS = 480
#: A method whose first race takes more seconds than this is not raced on the other seeds.
TOO_LONG_TO_REPEAT = 30
#: Both middle values are tried, and then the one beyond the better of those.
LRS = (1e-3, 2e-3, 4e-3, 8e-3)
#: The settings of each method.
METHODS: dict[str, list[dict[str, Any]]] = {
    "DDP": [{}],
    "fp16 hook": [{}],
    "PowerSGD": [{"rank": rank} for rank in (4, 8, 16, 32)],
    "Post-local SGD": [{"period": period} for period in (4, 8, 16, 32, 64)],
    "DiLoCo": [
        {"period": period, "outer": outer, "delay": delay}
        for period, delay in ((4, 0), (16, 0), (32, 0), (32, 8), (64, 16))
        for outer in ((0.7, 0.9), (0.8, 0.5))
    ],
    "PPCM, int4": [
        {"local_steps": steps, "topology": topology}
        for steps, topology in ((4, "ring"), (8, "ring"), (12, "ring"), (8, "complete"))
    ],
}
#: Ours must have one setting for both kinds of shard. A peer may have one for each.
OURS = "PPCM, int4"


@dataclass(frozen=True)
class Candidate:
    """A method with one of its settings."""

    method: str
    setting: dict[str, Any]
    lr: float
    widths: tuple[int, ...] = WIDTHS

    @property
    def period(self) -> int:
        return self.setting.get("period") or self.setting.get("local_steps", 1)

    def __str__(self) -> str:
        return ", ".join(f"{key} {value}" for key, value in {**self.setting, "lr": self.lr}.items())


@contextlib.contextmanager
def _built(
    candidate: Candidate, seed: int
) -> Iterator[tuple[torch.nn.Module, torch.optim.Optimizer]]:
    method, setting, model = candidate.method, candidate.setting, mlp(*candidate.widths, seed=seed)
    adam = torch.optim.Adam(model.parameters(), candidate.lr, fused=True)
    if method == OURS:
        yield model, PPCM(adam, compress="int4", **setting)
    elif method == "PPCM":
        yield model, PPCM(adam, **setting)
    elif method == "Post-local SGD":  # with one agent a host, its DDP hook would do nothing
        period = setting["period"]
        yield model, PostLocalSGDOptimizer(adam, PeriodicModelAverager(period, period - 1))
    elif method == "DiLoCo":
        from benchmarks.peers.diloco import diloco

        with diloco(model, adam, **setting):
            yield model, adam
    else:
        # One bucket, since PowerSGD's chained all-reduces deadlock over gloo with several.
        options = {"gradient_as_bucket_view": True, "bucket_cap_mb": 100}
        ddp = torch.nn.parallel.DistributedDataParallel(model, **options)
        if method == "fp16 hook":
            ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
        if method == "PowerSGD":
            state = powerSGD_hook.PowerSGDState(None, setting["rank"], start_powerSGD_iter=2)
            ddp.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        yield ddp, adam


def timed_laps(task: Letter, candidate: Candidate, seed: int) -> Iterator[tuple[int, float, float]]:
    """Train, and now and then yield the step, the seconds so far and the accuracy."""
    rank, seconds = dist.get_rank(), 0.0
    every = candidate.period * math.ceil(EVERY / candidate.period)
    with _built(candidate, seed) as (model, optimizer):
        dist.barrier()
        began = time.perf_counter()
        for step, rows in enumerate(task.batches(rank, seed), 1):
            optimizer.zero_grad()
            task.loss(model, rows).backward()
            optimizer.step()
            if step % every == 0:
                own = [time.perf_counter() - began, 0]
                dist.barrier()  # so that no agent's scoring slows another's step
                if step >= FIRST_SCORED:
                    own[1] = task.score(getattr(model, "module", model), slice(rank, None, AGENTS))
                dist.all_reduce(total := torch.tensor(own))
                lap, accuracy = (total / AGENTS).tolist()
                seconds += lap
                yield step, seconds, accuracy
                began = time.perf_counter()


def _race(task: Letter, candidate: Candidate, seed: int, most_steps: float) -> tuple[float, float]:
    """Return the steps and the seconds to the target, which are infinite if it is not reached."""
    with contextlib.closing(timed_laps(task, candidate, seed)) as laps:
        for step, seconds, accuracy in laps:
            if accuracy >= TARGET:
                return step, seconds
            if step >= most_steps:
                break
    return math.inf, math.inf


def _seconds_per_step(task: Letter, candidate: Candidate) -> float:
    """Time the second lap. The first has steps that are not like the rest."""
    with contextlib.closing(timed_laps(task, candidate, TUNING_SEED)) as laps:
        (first_step, first_seconds, _), (step, seconds, _) = itertools.islice(laps, 2)
    return (seconds - first_seconds) / (step - first_step)


def _tune(task: Letter, method: str, setting: dict[str, Any]) -> dict[float, float]:
    """Return the steps that one setting needs at each lr. A run that cannot win is cut short."""
    steps: dict[float, float] = {}

    def attempt(lr: float) -> float:
        # Ours needs one lr for both splits, so its second best may still be chosen.
        limit = MOST_STEPS if method == OURS else min([MOST_STEPS, *steps.values()])
        steps[lr], _ = _race(task, Candidate(method, setting, lr), TUNING_SEED, limit)
        return steps[lr]

    lowest, low, high, highest = LRS
    at_high, at_low = attempt(high), attempt(low)
    if min(at_high, at_low) < math.inf:
        attempt(lowest if at_low < at_high else highest)
    return steps


def _tune_all(tasks: dict[str, Letter]) -> None:
    for method, settings in METHODS.items():
        for setting, split in itertools.product(settings, SPLITS):
            for lr, steps in _tune(tasks[split], method, setting).items():
                report(method, setting, lr, split, steps)


def _quickest(task: Letter, method: str, tuned: list[list]) -> dict[str, Candidate]:
    """Choose the method's quickest candidate on this link for each split, if any reaches it."""
    candidates, steps = {}, {}
    for own_method, setting, lr, split, needed in tuned:
        if own_method == method and needed < math.inf:
            candidate = Candidate(method, setting, lr)
            candidates[str(candidate)] = candidate
            steps[str(candidate), split] = needed
    per_step: dict[str, float] = {}

    def seconds(name: str, splits: tuple[str, ...]) -> float:
        if any((name, split) not in steps for split in splits):
            return math.inf
        setting = candidates[name].setting
        traffic = str({key: value for key, value in setting.items() if key != "outer"})
        if traffic not in per_step and len(METHODS[method]) > 1:
            per_step[traffic] = _seconds_per_step(task, candidates[name])
        return math.prod(per_step.get(traffic, 1) * steps[name, split] for split in splits)

    chosen = {}
    for split in SPLITS:
        times = {name: seconds(name, SPLITS if method == OURS else (split,)) for name in candidates}
        if times and min(times.values()) < math.inf:
            chosen[split] = candidates[min(times, key=times.get)]
    return chosen


def _race_on_seeds(task: Letter, candidate: Candidate) -> tuple[float, float]:
    """Return the mean steps and seconds to the target."""
    first_seed, *other_seeds = RACING_SEEDS
    steps, seconds = _race(task, candidate, first_seed, 2 * MOST_STEPS)
    if seconds > TOO_LONG_TO_REPEAT:
        return steps, seconds
    others = [_race(task, candidate, seed, 2 * MOST_STEPS) for seed in other_seeds]
    all_steps, all_seconds = zip((steps, seconds), *others, strict=True)
    return mean(all_steps), mean(all_seconds)


def _race_all(tasks: dict[str, Letter], tuned: list[list]) -> None:
    for method in METHODS:
        for split, candidate in _quickest(tasks["sorted"], method, tuned).items():
            report(split, method, str(candidate), *_race_on_seeds(tasks[split], candidate))


def race() -> None:
    tuned = run_on_hosts(AGENTS, None, __name__, SETTINGS.data)
    print("Method, setting, lr, shards and steps:", *tuned, sep="\n", file=sys.stderr, flush=True)
    for link in LINKS:
        runs = run_on_hosts(AGENTS, link, __name__, SETTINGS.data, json.dumps(tuned))
        ours = {split: seconds for split, method, *_, seconds in runs if method == OURS}
        rows = [[str(link), *run, run[-1] / ours[run[0]]] for run in runs]
        rows.sort(key=lambda row: row[1])
        table("Link | Shards | Method | Setting | Steps | Seconds | Times ours", rows)


def _agent(folder: str, tuned: str | None = None) -> None:
    dist.init_process_group("gloo")
    tasks = {split: Letter(Path(folder), AGENTS, skewed=split == "sorted") for split in SPLITS}
    if tuned is None:
        _tune_all(tasks)
    else:
        _race_all(tasks, json.loads(tuned))
    dist.barrier()


if __name__ == "__main__":
    _agent(*sys.argv[1:])

"""The methods that train the slow-link MLP on four hosts, their settings, and their tuning.

The steps and the bytes that a candidate needs do not depend on the link, so it is tuned without a
limit on the links. Bytes are read from each host's network interface, so they are counted alike for
every method, with the headers of TCP and IP.
"""

import contextlib
import functools
import itertools
import json
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

from benchmarks.harness import SETTINGS
from benchmarks.links import report, run_on_hosts
from benchmarks.peers.largest_entries import LargestEntries
from benchmarks.tasks import Letter, mlp
from fedcons.optim import PPCM

AGENTS, TARGET, WIDTHS = 4, 0.88, (16, 1024, 1024, 26)
SPLITS = "sorted", "shuffled"
TUNING_SEED, RACING_SEEDS = 0, (1, 2, 3)
#: Accuracy is read about this often, just after an exchange, from a step that no method beats.
EVERY, FIRST_SCORED = 8, 88
#: A candidate that has not reached the target by then is dropped.
MOST_STEPS = 480
#: Every setting is tried at the first lr, and a method's best settings at the others too.
FIRST_LR, OTHER_LRS = 4e-3, (2e-3, 8e-3)
#: Ours has one setting and one lr for both kinds of shard. A peer may have one for each.
OURS = "PPCM, lowrank"
#: The settings of each method. PPCM's other forms are there for comparison, and are no peers.
METHODS: dict[str, list[dict[str, Any]]] = {
    OURS: [{"compress": "lowrank", "rank": rank} for rank in (4, 8, 16, 32)],
    "PPCM, local steps": [{"compress": "int4", "local_steps": steps} for steps in (8, 12)],
    "DDP": [{}],
    "fp16 hook": [{}],
    "PowerSGD": [{"rank": rank} for rank in (4, 8, 16, 32)],
    "PowerSGD, fp16": [{"rank": 2}, {"rank": 4}, {"rank": 8, "least_saving": 1}, {"rank": 16}],
    "Post-local SGD": [{"period": period} for period in (16, 32)],
    "DiLoCo": [
        {"period": period, "outer": (0.8, 0.5), "delay": delay}
        for period, delay in ((4, 0), (16, 0), (32, 8), (64, 16))
    ]
    + [{"period": 32, "outer": (0.7, 0.9), "delay": 0}],
    "Largest entries": [
        {"share": share, "period": period}
        for period, share in ((1, 0.01), (1, 0.03), (4, 0.1), (8, 0.03), (16, 0.01), (16, 0.03))
    ],
}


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


@dataclass(frozen=True)
class Lap:
    """What a run has cost up to a step, and its accuracy there, as means over the agents."""

    step: float
    seconds: float
    megabytes: float
    accuracy: float


#: The end of a run that does not reach the target.
NEVER = Lap(math.inf, math.inf, math.inf, math.nan)


@dataclass(frozen=True)
class Trial:
    """The steps and the megabytes with which a candidate reached the target on the tuning seed."""

    candidate: Candidate
    split: str
    steps: float
    megabytes: float


def _power_sgd(ddp: DistributedDataParallel, fp16: bool, rank: int, least_saving: int = 2) -> None:
    """Register the hook, so that it compresses from the first step that is counted.

    It refuses to start before DDP has laid out its buckets for good, which takes two backward
    passes. Here those are made in advance, so that their whole gradients are not held against it.
    """
    options = {"start_powerSGD_iter": 2, "min_compression_rate": least_saving}
    hook = powerSGD_hook.powerSGD_hook
    ddp.register_comm_hook(
        powerSGD_hook.PowerSGDState(None, rank, **options),
        default_hooks.fp16_compress_wrapper(hook) if fp16 else hook,
    )
    for _ in range(2):
        ddp(torch.zeros(1, WIDTHS[0])).sum().backward()


@contextlib.contextmanager
def _built(candidate: Candidate, seed: int) -> Iterator[tuple[torch.nn.Module, Any]]:
    """Give the model to call and the optimizer to step."""
    method, setting, model = candidate.method, candidate.setting, mlp(*candidate.widths, seed=seed)
    adam = torch.optim.Adam(model.parameters(), candidate.lr, fused=True)
    if method.startswith("PPCM"):
        yield model, PPCM(adam, model=model, **setting)
    elif method == "Largest entries":
        yield model, LargestEntries(adam, **setting)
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
        ddp = DistributedDataParallel(model, init_sync=False, **options)  # all have the same seed
        if method == "fp16 hook":
            ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
        if method.startswith("PowerSGD"):
            _power_sgd(ddp, fp16=method.endswith("fp16"), **setting)
        yield ddp, adam


def _megabytes_sent() -> float:
    return psutil.net_io_counters(pernic=True)["eth0"].bytes_sent / 1e6


def timed_laps(
    task: Letter, candidate: Candidate, seed: int, first_scored: int = FIRST_SCORED
) -> Iterator[Lap]:
    """Train, and now and then yield a lap. What is done before the first step is not counted."""
    rank, seconds, megabytes = dist.get_rank(), 0.0, 0.0
    every = candidate.period * math.ceil(EVERY / candidate.period)
    with _built(candidate, seed) as (model, optimizer):
        dist.barrier()
        sent, began = _megabytes_sent(), time.perf_counter()
        for step, rows in enumerate(task.batches(rank, seed), 1):
            optimizer.zero_grad()
            task.loss(model, rows).backward()
            optimizer.step()
            if step % every == 0:
                own_seconds = time.perf_counter() - began
                dist.barrier()  # so that no agent's scoring slows another's step
                own = torch.tensor([own_seconds, _megabytes_sent() - sent, 0])
                if step >= first_scored:
                    own[2] = task.score(getattr(model, "module", model), slice(rank, None, AGENTS))
                dist.all_reduce(own)
                lap_seconds, lap_megabytes, accuracy = (own / AGENTS).tolist()
                seconds, megabytes = seconds + lap_seconds, megabytes + lap_megabytes
                yield Lap(step, seconds, megabytes, accuracy)
                sent, began = _megabytes_sent(), time.perf_counter()


def run_to_target(
    task: Letter,
    candidate: Candidate,
    seed: int,
    most_steps: float,
    first_scored: int = FIRST_SCORED,
) -> list[Lap]:
    """Return the laps up to the target. If that is not reached, they end with `NEVER`."""
    done = []
    with contextlib.closing(timed_laps(task, candidate, seed, first_scored)) as laps:
        while not done or done[-1].accuracy < TARGET:
            if done and done[-1].step >= most_steps:
                return [*done, NEVER]
            done.append(next(laps))
    return done


@contextlib.contextmanager
def as_agent(folder: str) -> Iterator[dict[str, Letter]]:
    """On a host, join the others, and give the task for each kind of shard."""
    dist.init_process_group("gloo")
    yield {split: Letter(Path(folder), AGENTS, skewed=split == "sorted") for split in SPLITS}
    dist.barrier()


def _tune(tasks: dict[str, Letter], method: str) -> None:
    """Tune a method on these shards together. A run that cannot win is cut short."""

    def attempt(setting: dict[str, Any], lr: float, most_steps: float) -> Trial:
        candidate, ends = Candidate(method, setting, lr), []
        for split, task in tasks.items():
            ends.append(run_to_target(task, candidate, TUNING_SEED, most_steps)[-1])
            report(asdict(candidate), split, ends[-1].step, ends[-1].megabytes)
        return Trial(candidate, "", max(end.step for end in ends), sum(e.megabytes for e in ends))

    trials = [attempt(setting, FIRST_LR, MOST_STEPS) for setting in METHODS[method]]
    leanest = min(trials, key=lambda trial: trial.megabytes)
    shortest = min(trials, key=lambda trial: trial.steps)
    winners = [leanest] if shortest == leanest else [leanest, shortest]
    for best, lr in itertools.product(winners, OTHER_LRS):
        attempt(best.candidate.setting, lr, min(best.steps, MOST_STEPS))


def _tune_all(tasks: dict[str, Letter]) -> None:
    for method in METHODS:
        if method == OURS:
            _tune(tasks, method)
        else:
            for split, task in tasks.items():
                _tune({split: task}, method)


@functools.cache
def tuning() -> str:
    """Tune every method, once for all benchmarks of a command. Return the trials as JSON."""
    text = json.dumps(run_on_hosts(AGENTS, None, __name__, SETTINGS.data))
    for trial in _trials(text):
        name, cost = f"{trial.candidate.method}: {trial.candidate}", f"{trial.megabytes:.1f} MB"
        print(f"{name}, {trial.split}: {trial.steps} steps, {cost}", file=sys.stderr, flush=True)
    return text


def _trials(tuned: str) -> list[Trial]:
    return [Trial(Candidate(**candidate), *rest) for candidate, *rest in json.loads(tuned)]


def finalists(tuned: str, method: str, split: str) -> list[Trial]:
    """List the method's candidates that reached the target, with the fewest bytes first.

    Ours must have reached it on both kinds of shard, and is judged by the mean of both.
    """
    trials = [trial for trial in _trials(tuned) if trial.candidate.method == method]
    judged = []
    for candidate in (trial.candidate for trial in trials if trial.split == split):
        splits = SPLITS if method == OURS else (split,)
        own = [trial for trial in trials if trial.candidate == candidate and trial.split in splits]
        steps = sum(trial.steps for trial in own) / len(splits)
        megabytes = sum(trial.megabytes for trial in own) / len(splits)
        if len(own) == len(splits) and steps < math.inf:
            judged.append(Trial(candidate, split, steps, megabytes))
    return sorted(judged, key=lambda trial: trial.megabytes)


if __name__ == "__main__":
    with as_agent(sys.argv[1]) as own_tasks:
        _tune_all(own_tasks)

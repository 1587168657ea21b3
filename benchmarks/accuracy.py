"""What a wrapped optimizer learns against DDP, at DDP's own lr, as a mean of three seeds."""

import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.harness import SETTINGS, table
from benchmarks.tasks import Banking, Letter, Shakespeare, Task
from fedcons import optim, spawn

SEEDS = (0, 1, 2)
#: PPCM's arguments, besides `model`.
FORMS = {
    "PPCM": {},
    '`mixing="all"`': {"mixing": "all"},
    "4 local steps, `int4`": {"local_steps": 4, "compress": "int4"},
    "8 local steps, `int4`": {"local_steps": 8, "compress": "int4"},
    "`match_ddp=False`": {"mixing": "all", "match_ddp": False},
}


@dataclass(frozen=True)
class Result:
    """The held-out score of one run, and how many times fewer bytes than DDP it sent."""

    score: float
    saving: float = 1.0


def _train(task: Task, lr: float, seed: int, options: dict | None, method: str = "PPCM") -> Result:
    """Without options, this process trains on all agents' batches, which is DDP's arithmetic.

    The method "DDP" is the real one. It is slower, but has the same dropout as the other methods.
    """
    model = trained = task.model(seed)
    optimizer, agent = task.optimizer(model, lr), None
    if options is not None:
        if method == "DDP":
            trained = DistributedDataParallel(model, gradient_as_bucket_view=True)
        else:
            optimizer = getattr(optim, method)(optimizer, model=model, **options)
        agent = dist.get_rank()
        torch.manual_seed(100 * seed + agent)  # for dropout
    scheduler = task.scheduler(optimizer)
    for rows in itertools.islice(task.batches(agent, seed), task.steps):
        optimizer.zero_grad()
        task.loss(trained, rows).backward()
        optimizer.step()
        scheduler.step()
    if options is None or method == "DDP":
        return Result(np.nan if agent else task.score(model))
    optimizer.finish()
    agents, copy = len(task.shards), sum(p.nbytes for p in model.parameters() if p.requires_grad)
    all_reduced = task.steps * copy * 2 * (agents - 1) / agents
    return Result(task.score(model) if agent == 0 else np.nan, all_reduced / optimizer.bytes_sent)


def ours(task: Task, lr: float, seed: int, options: dict, method: str = "PPCM") -> Result:
    """The score is agent 0's, and the bytes are those of the agent that sends the most."""
    results = spawn(_train, len(task.shards), (task, lr, seed, options, method))
    return Result(results[0].score, min(result.saving for result in results))


def _pooled_share(task: Task, runs: Sequence[tuple[float, int]]) -> list[float]:
    rank = dist.get_rank()
    return [_train(task, lr, seed, None).score for lr, seed in runs[rank::2]]


def pooled(task: Task, runs: Sequence[tuple[float, int]]) -> list[float]:
    """Return DDP's score for each lr and seed. Two processes share the runs."""
    scores = [np.nan] * len(runs)
    scores[::2], scores[1::2] = spawn(_pooled_share, 2, (task, runs))
    return scores


def best_lr(task: Task) -> float:
    if len(task.lrs) == 1:
        return task.lrs[0]
    scores = pooled(task, [(lr, 0) for lr in task.lrs])
    print(f"DDP at lr {task.lrs}: {np.round(scores, 3)}", file=sys.stderr)
    return task.lrs[np.argmin(scores) if task.lower_is_better else np.argmax(scores)]


def mean_cell(scores: Sequence[float]) -> str:
    print(f"By seed: {np.round(scores, 4)}", file=sys.stderr)
    return f"{np.mean(scores):.4f}"


def saving_cell(results: Sequence[Result]) -> str:
    """Give the mean score, and in brackets how many times fewer bytes than DDP were sent."""
    saving = min(result.saving for result in results)
    return f"{mean_cell([result.score for result in results])} ({saving:.1f})"


def _rows(kind: type[Task], agents: int, splits: Sequence[str]) -> Iterator[list]:
    lr = best_lr(kind(SETTINGS.data, agents, skewed=True))
    for split in splits:
        task = kind(SETTINGS.data, agents, skewed=split == "skewed")
        row = [agents, split, lr, mean_cell(pooled(task, [(lr, seed) for seed in SEEDS]))]
        for options in FORMS.values():
            row.append(saving_cell([ours(task, lr, seed, options) for seed in SEEDS]))
        yield row


def _compare(kind: type[Task], *cases: tuple[int, Sequence[str]]) -> None:
    rows = itertools.chain.from_iterable(_rows(kind, *case) for case in cases)
    table(f"Agents | Shards | lr | DDP | {' | '.join(FORMS)}", rows)


letter = partial(_compare, Letter, (4, ["skewed"]), (16, ["skewed"]))
banking = partial(_compare, Banking, (4, ["shuffled", "skewed"]))
shakespeare = partial(_compare, Shakespeare, (4, ["shuffled", "skewed"]))


def methods() -> None:
    """The other methods and settings, on letter with 4 agents and skewed shards."""
    task = Letter(SETTINGS.data, 4, skewed=True)
    lr = best_lr(task)
    forms = [
        ("PPCM", {"local_steps": 8}),
        ("PPCM", {"mixing": "neighbours"}),
        ("ExtendMUSIC", {}),
        ("DPMM", {"local_steps": 3}),
        ("WAGM", {}),
        ("WAGM", {"mixing": "all"}),
    ]
    rows = (
        [
            method,
            options,
            mean_cell([ours(task, lr, seed, options, method).score for seed in SEEDS]),
        ]
        for method, options in forms
    )
    table("Method | Arguments | Accuracy", rows)


def _run_recipe(*flags: str) -> list[dict]:
    """Run recipes/finetune.py with one method, and return its results for each seed."""
    recipe, out = Path(__file__).parents[1] / "recipes/finetune.py", tempfile.mkdtemp(dir=".")
    words = [sys.executable, recipe, *flags, f"--out={out}", "--seed", *map(str, SEEDS)]
    subprocess.run(words, check=True, capture_output=True)
    files = sorted(Path(out).glob("*/compare.json"))
    return [row for file in files for row in json.loads(file.read_text()).values()]


def fine_tune() -> None:
    flags = {"DDP": ["--method=ddp"], "PPCM": [], '`mixing="all"`': ["--mixing=all"]}
    for steps in (2, 4, 8):
        flags[f"{steps} local steps, `int4`"] = [f"--local-steps={steps}", "--compress=int4"]
    flags["`match_ddp=False`"] = ["--mixing=all", "--no-match-ddp"]
    runs = {name: _run_recipe(*own) for name, own in flags.items()}
    all_reduced = runs["DDP"][0]["bytes_sent"]
    rows = (
        [
            name,
            saving_cell(
                [Result(row["accuracy"], all_reduced / row["bytes_sent"]) for row in seeds]
            ),
        ]
        for name, seeds in runs.items()
    )
    table("Method | Accuracy", rows)

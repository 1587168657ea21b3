"""What `compress="lowrank"` learns against DDP and against local steps, as a mean of three seeds.

Within a seed, all three have the same start, the same batches and the same dropout.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.accuracy import SEEDS, best_lr, mean_cell, ours, saving_cell
from benchmarks.harness import SETTINGS, table
from benchmarks.tasks import DistilBert, DistilGpt2, Shakespeare, ShortDistilBert, Task

AGENTS = 4
#: PPCM's arguments, besides `model`.
LOW_RANK = {"`lowrank`": {"compress": "lowrank"}}
WITH_LOCAL_STEPS = LOW_RANK | {"8 local steps, `int4`": {"local_steps": 8, "compress": "int4"}}


def _gap(task: Task, scores: list[float], of_ddp: list[float]) -> str:
    """Compare with DDP: a loss in per cent and an accuracy in points, with the standard error."""
    gaps = 100 * np.subtract(scores, of_ddp) / (np.mean(of_ddp) if task.lower_is_better else 1)
    error = gaps.std(ddof=1) / np.sqrt(len(gaps))
    return f"{gaps.mean():+.2f} ± {error:.2f}{'%' if task.lower_is_better else ' points'}"


def _rows(kind: type[Task], forms: dict[str, dict]) -> Iterator[list]:
    tasks = {
        split: kind(SETTINGS.data, AGENTS, split == "skewed") for split in ("skewed", "shuffled")
    }
    lr = best_lr(tasks["skewed"])
    for split, task in tasks.items():
        of_ddp = [ours(task, lr, seed, {}, "DDP").score for seed in SEEDS]
        row = [task.steps, split, lr, mean_cell(of_ddp)]
        for options in forms.values():
            results = [ours(task, lr, seed, options) for seed in SEEDS]
            row += [saving_cell(results), _gap(task, [result.score for result in results], of_ddp)]
        yield row


def _compare(kind: type[Task], forms: dict[str, dict]) -> None:
    columns = " | ".join(f"{form} | Against DDP" for form in forms)
    table(f"Steps | Shards | lr | DDP | {columns}", _rows(kind, forms))


short_distilbert = partial(_compare, ShortDistilBert, WITH_LOCAL_STEPS)
distilbert = partial(_compare, DistilBert, LOW_RANK)
distilgpt2 = partial(_compare, DistilGpt2, LOW_RANK)
#: A model of width 64 has little to gain from a low rank, so here local steps are expected to win.
narrow = partial(
    _compare, Shakespeare, WITH_LOCAL_STEPS | {"`rank=8`": {"compress": "lowrank", "rank": 8}}
)

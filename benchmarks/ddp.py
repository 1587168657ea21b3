"""A wrapped optimizer against DistributedDataParallel: step time, memory and accuracy."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.costs import alternately
from benchmarks.harness import SETTINGS, table
from benchmarks.memory import megabytes
from fedcons import optim, spawn

LOCAL = {
    "SGD": lambda params: torch.optim.SGD(params, lr=0.01),
    "AdamW": lambda params: torch.optim.AdamW(params, lr=1e-4),
}
FORMS = {
    "PPCM": {},
    "local_steps=4": {"local_steps": 4},
    "int8": {"compress": "int8"},
}
#: PPCM given parameters and an lr, which stands for a wrapped SGD.
UNWRAPPED = "PPCM(params, lr)"
#: Steps that are timed together, so that every timing of `local_steps=4` has one exchange.
BLOCK = 4
#: Of the letter data's 20,000 rows, this many are for training.
TRAINING_ROWS = 16_000


def mlp(*widths: int, seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def _stepper(local: str, form: str) -> Callable[[], None]:
    """Return a function that takes `BLOCK` steps of a 6.3M-parameter MLP, already warmed up."""
    model = mlp(1024, 2048, 2048, 10)
    optimizer = LOCAL[local](model.parameters())
    if form.startswith("DDP"):
        views = form != "DDP"
        model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=views)
    elif form == UNWRAPPED:
        optimizer = optim.PPCM(model.parameters(), lr=0.01)
    elif form != "plain":
        optimizer = optim.PPCM(optimizer, **FORMS[form])
    torch.manual_seed(dist.get_rank())
    x, y = torch.randn(32, 1024), torch.randint(10, (32,))

    def steps() -> None:
        for _ in range(BLOCK):
            optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            optimizer.step()
        dist.barrier()

    steps()
    return steps


def _step_times(local: str) -> list[float]:
    forms = ["DDP", "DDP, bucket views", *FORMS]
    if local == "SGD":
        forms.append(UNWRAPPED)
    return alternately([_stepper(local, form) for form in forms], 7)


def step() -> None:
    rows = []
    for agents, local in itertools.product((2, 4), LOCAL):
        ddp, *ours = spawn(_step_times, agents, [local])[0]
        row = [agents, local, 1e3 * ddp / BLOCK, *(own / ddp for own in ours)]
        if local != "SGD":
            row.append("-")
        rows.append(row)
    table(f"Agents | Optimizer | DDP, ms | Bucket views | {' | '.join(FORMS)} | {UNWRAPPED}", rows)


def _peak(form: str) -> float:
    import ctypes

    # Large blocks go back to the system when freed, so that the peak is not the allocator's whim.
    m_mmap_threshold = -3  # from malloc.h
    ctypes.CDLL(None).mallopt(m_mmap_threshold, 2**17)
    before = megabytes("VmRSS")
    steps = _stepper("AdamW", form)
    steps()
    return megabytes("VmHWM") - before


def memory() -> None:
    copy = sum(p.nbytes for p in mlp(1024, 2048, 2048, 10).parameters()) / 1e6
    rows = []
    for agents in (2, 4):
        plain, *others = (max(spawn(_peak, agents, [form])) for form in ("plain", "DDP", *FORMS))
        rows.append([min(2, agents - 1), *((peak - plain) / copy for peak in others)])
    table(f"Degree | DDP | {' | '.join(FORMS)}", rows)


class Letter:
    """The letter data set, standardised, with its training rows divided among the agents.

    The rows after the training rows are held out for `accuracy`.
    """

    def __init__(self, folder: Path, agents: int, by_label: bool = True) -> None:
        frame = pd.read_csv(folder / "letter/letter-recognition.data", header=None)
        x = torch.tensor(frame.iloc[:, 1:].to_numpy("float32"))
        self.y = torch.tensor(frame[0].map(ord) - ord("A"))
        self.x = (x - x[:TRAINING_ROWS].mean(0)) / x[:TRAINING_ROWS].std(0)
        if by_label:
            order = self.y[:TRAINING_ROWS].argsort(stable=True)
        else:
            order = torch.arange(TRAINING_ROWS)
        self.shards = order.view(agents, -1)

    def batches(
        self, agent: int | None, seed: int = 0
    ) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Yield an agent's batches of 32 rows. None joins all agents' batches, as DDP does."""
        generator = torch.Generator().manual_seed(seed)
        agents, size = self.shards.shape
        while True:
            rows = self.shards.gather(1, torch.randint(size, (agents, 32), generator=generator))
            rows = rows.flatten() if agent is None else rows[agent]
            yield self.x[rows], self.y[rows]

    @torch.no_grad()
    def accuracy(self, model: nn.Module, part: slice = slice(None)) -> float:
        right = model(self.x[TRAINING_ROWS:][part]).argmax(1) == self.y[TRAINING_ROWS:][part]
        return right.float().mean().item()


def _learn(
    data: Letter, lr: float, method: str | None = None, options: dict | None = None
) -> float:
    model = mlp(16, 64, 64, 26)
    optimizer = torch.optim.Adam(model.parameters(), lr, fused=True)
    if method:
        optimizer = getattr(optim, method)(optimizer, **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
    for x, y in itertools.islice(data.batches(dist.get_rank() if method else None), 1500):
        optimizer.zero_grad()
        cross_entropy(model(x), y).backward()
        optimizer.step()
        scheduler.step()
    return data.accuracy(model)


def _accuracy_rows(agents: int, topology: str) -> Iterator[list[object]]:
    data = Letter(SETTINGS.data, agents)
    lrs = 0.01, 0.02, 0.04

    def ours(lr: float, method: str = "PPCM", **options: object) -> float:
        return min(spawn(_learn, agents, (data, lr, method, {"topology": topology, **options})))

    yield [agents, "DDP", *(spawn(_learn, 1, (data, lr))[0] for lr in lrs)]
    yield [agents, "PPCM", *map(ours, lrs)]
    if agents == 4:
        yield [agents, "PPCM, match_ddp=False", ours(0.01, match_ddp=False), "", ""]
    if agents == 8:
        yield [agents, "PPCM on a ring", "", ours(0.02, topology="ring"), ""]
    if agents < 16:
        yield [agents, "ExtendMUSIC", "", ours(0.02, "ExtendMUSIC"), ""]
        yield [agents, "DPMM, local_steps=3", "", ours(0.02, "DPMM", local_steps=3), ""]
        yield [agents, "WAGM", "", ours(0.02, "WAGM"), ""]


def accuracy() -> None:
    """Each figure is the worst agent's own model, without a final `average`."""
    rows = itertools.chain(
        _accuracy_rows(4, "ring"),
        _accuracy_rows(8, "exponential"),
        _accuracy_rows(16, "exponential"),
    )
    table("Agents | Method | lr 0.01 | 0.02 | 0.04", rows)

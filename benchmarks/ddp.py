"""A wrapped optimizer against DistributedDataParallel: step time and memory."""

import itertools
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.costs import alternately
from benchmarks.harness import table
from benchmarks.memory import megabytes
from benchmarks.tasks import mlp
from fedcons import optim, spawn

LOCAL = {
    "SGD": lambda params: torch.optim.SGD(params, lr=0.01),
    "AdamW": lambda params: torch.optim.AdamW(params, lr=1e-4),
}
FORMS = {
    "PPCM": {},
    "lowrank": {"compress": "lowrank"},
    "all": {"mixing": "all"},
    "local_steps=4": {"local_steps": 4},
    "neighbours": {"mixing": "neighbours"},
}
#: The widths of two MLPs: one of 6.3M parameters, and one of 5,000 small tensors.
WIDE, DEEP = (1024, 2048, 2048, 10), (16,) * 2501
#: A process can be in only one such run at a time, so each is timed against its plain twin.
GOING_ON = {
    "PPCM, min_agents": {"min_agents": 4},
    "lowrank, min_agents": {"min_agents": 4, "compress": "lowrank"},
    "local_steps=4, min_agents": {"min_agents": 4, "local_steps": 4},
}
#: Steps that are timed together, so that every timing of `local_steps=4` has one exchange.
BLOCK = 4


class _Residual(nn.Module):
    """Adds each layer's output to its input. Without that, a deep model's gradients underflow."""

    def __init__(self, layers: nn.Module) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            layer for layer in layers.children() if type(layer) is nn.Linear
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self.layers:
            x = torch.add(x, layer(x), alpha=1 / len(self.layers))
        return x


def _stepper(
    local: str, form: str, topology: str = "ring", widths: tuple[int, ...] = WIDE
) -> Callable[[], None]:
    """Return a function that takes `BLOCK` steps of an MLP, already warmed up."""
    model = mlp(*widths) if widths == WIDE else _Residual(mlp(*widths))
    optimizer = LOCAL[local](model.parameters())
    if form.startswith("DDP"):
        views = form != "DDP"
        model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=views)
    elif form != "plain":
        optimizer = optim.PPCM(optimizer, topology=topology, **(FORMS | GOING_ON)[form])
    torch.manual_seed(dist.get_rank())
    x, y = torch.randn(32, widths[0]), torch.randint(10, (32,))

    def steps() -> None:
        for _ in range(BLOCK):
            optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            optimizer.step()
        dist.barrier()

    steps()
    return steps


def _step_times(local: str, widths: tuple[int, ...], forms: list[str]) -> list[float]:
    steppers = [_stepper(local, form, widths=widths) for form in ["DDP", *forms]]
    return alternately(steppers, 15 if widths == WIDE else 5)


def _step_table(widths: tuple[int, ...], forms: list[str]) -> None:
    def row(agents: int, local: str) -> list[object]:
        ddp, *ours = spawn(_step_times, agents, [local, widths, forms])[0]
        return [agents, local, 1e3 * ddp / BLOCK, *(own / ddp for own in ours)]

    rows = itertools.starmap(row, itertools.product((2, 4), LOCAL))
    table(f"Agents | Optimizer | DDP, ms | {' | '.join(forms)}", rows)


step = partial(_step_table, WIDE, ["DDP, bucket views", *FORMS])
step_of_small_tensors = partial(_step_table, DEEP, ["PPCM"])


def _peak(form: str, topology: str) -> float:
    import ctypes

    # Large blocks go back to the system when freed, so that the peak is not the allocator's whim.
    m_mmap_threshold = -3  # from malloc.h
    ctypes.CDLL(None).mallopt(m_mmap_threshold, 2**17)
    before = megabytes("RssAnon")
    steps = _stepper("AdamW", form, topology)
    steps()
    # The pages of the libraries' code are shared by all processes, and do not grow with the model.
    return megabytes("VmHWM") - megabytes("RssFile") - megabytes("RssShmem") - before


def memory() -> None:
    copy = sum(p.nbytes for p in mlp(*WIDE).parameters()) / 1e6
    rows = []
    for agents, topology in [(2, "ring"), (4, "ring"), (6, "star")]:
        forms = "plain", "DDP", *FORMS
        plain, *others = (max(spawn(_peak, agents, [form, topology])) for form in forms)
        rows.append([agents, topology, *((peak - plain) / copy for peak in others)])
    table(f"Agents | Graph | DDP | {' | '.join(FORMS)}", rows)


def _twin_times(twins: list[str]) -> list[float]:
    return alternately([_stepper("AdamW", form) for form in twins], 15)


def going_on() -> None:
    """Measure what `min_agents` costs four agents when none is lost."""
    copy = sum(p.nbytes for p in mlp(*WIDE).parameters()) / 1e6
    plain, rows = max(spawn(_peak, 4, ["plain", "ring"])), []
    for form in GOING_ON:
        twins = [form.removesuffix(", min_agents"), form]
        without, with_it = spawn(_twin_times, 4, [twins])[0]
        peaks = (max(spawn(_peak, 4, [twin, "ring"])) for twin in twins)
        rows.append([twins[0], with_it / without, *((peak - plain) / copy for peak in peaks)])
    table("Form | Step time, as a ratio | Copies without | Copies with", rows)

"""What a study's masks cost a training loop, in time, bytes and accuracy, on loopback."""

import contextlib
import io
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.distributed as dist

import fedcons
from benchmarks.harness import SETTINGS, table
from benchmarks.tasks import Letter, mlp
from fedcons.network.membership.joining import leave_run
from fedcons.network.study import Study
from fedcons.network.tls.identity import Key
from tests.network.tls.studies import free_ports

T = TypeVar("T")
Options = dict[str, Any]

#: The widths of each MLP, and the steps that are timed in one turn.
MODELS = {
    "Small": ((16, 64, 64, 26), 48),
    "Many tensors": ((32,) * 151, 12),
    "Large": ((1024,) * 4, 8),
}
#: PPCM's arguments.
LOW_RANK = {"compress": "lowrank"}
FORMS: dict[str, Options] = {
    "Default": {},
    "`lowrank`": LOW_RANK,
    "`local_steps=4`": {"local_steps": 4},
}
#: `min_agents` comes last, since a site that has used it can make no optimizer without it.
GROUPS = "Fixed", "`min_agents`"
#: Over gloo, on a study's links with the masks taken off, and in the study as it is.
GLOO, UNMASKED, MASKED = WAYS = "gloo", "unmasked", "masked"
SITES, TURNS, SEEDS = 4, 3, range(3)
#: The steps before any are timed. They make a whole number of exchanges in every form.
WARM_UP = 4


class WideLetter(Letter):
    """Its hidden layers are wide enough for `lowrank` to project."""

    steps, lrs = 500, (0.01,)

    def model(self, seed: int) -> torch.nn.Module:
        return mlp(16, 256, 256, 26, seed=seed)


def _in_group(group: str, options: Options) -> Options:
    """`min_agents` is the number of sites, so that no run goes ahead without one."""
    return options if group == "Fixed" else options | {"min_agents": dist.get_world_size()}


def _timed_model(widths: tuple[int, ...]) -> torch.nn.Module:
    """Make an MLP whose gradients do not vanish, however deep it is."""
    model = mlp(*widths)
    for layer in range(1, len(model), 2):
        model[layer] = torch.nn.Tanh()
        model[layer - 1].weight.data.mul_(3**0.5)  # which keeps the length of a small input
    return model


class Cost(NamedTuple):
    """That of one step at one site."""

    seconds: float
    #: Those of all its threads.
    processor_seconds: float
    bytes_sent: float


class Site:
    """A process that has joined a study, and can also train as if it had not."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            fedcons.join("study.yaml", f"{self.rank}.key")
        study = Study.current
        assert study is not None
        # No setting takes a study's masks off. Only so can their cost be told from the links'.
        unmasked = replace(study, masks=None, objectors=[], exceptions=["a benchmark"])
        self._studies = {GLOO: None, UNMASKED: unmasked, MASKED: study}

    @contextlib.contextmanager
    def optimizer(
        self, way: str, local: torch.optim.Optimizer, model: torch.nn.Module, options: Options
    ) -> Iterator[fedcons.optim.PPCM]:
        Study.current = self._studies[way]
        optimizer = fedcons.optim.PPCM(local, model=model, **options)
        yield optimizer
        optimizer.finish()
        if optimizer.masked != (way == MASKED):
            raise RuntimeError(f"masked is {optimizer.masked} in a run that should be {way}")
        leave_run(None)  # so that no site's next run under `min_agents` meets another's last
        dist.barrier()

    def cost(self, way: str, widths: tuple[int, ...], steps: int, options: Options) -> Cost:
        model = _timed_model(widths)
        x = torch.randn(32, widths[0], generator=torch.manual_seed(self.rank))
        adam = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
        with self.optimizer(way, adam, model, options) as optimizer:
            readings = []
            for end in (WARM_UP, WARM_UP + steps):
                while optimizer.steps < end:
                    optimizer.zero_grad()
                    (model(x) - x[:, :1]).square().mean().backward()
                    optimizer.step()
                readings.append([time.perf_counter(), time.process_time(), optimizer.bytes_sent])
        return Cost(*np.diff(readings, axis=0)[0] / steps)

    def accuracy(self, way: str, task: Letter, seed: int, options: Options) -> float:
        model, batches = task.model(seed), task.batches(self.rank, seed)
        with self.optimizer(way, task.optimizer(model, task.lrs[0]), model, options) as optimizer:
            scheduler = task.scheduler(optimizer)
            while optimizer.steps < task.steps:
                optimizer.zero_grad()
                task.loss(model, next(batches)).backward()
                optimizer.step()
                scheduler.step()
        return 100 * task.score(model)


def _at_sites(count: int, work: Callable[[Site], T]) -> list[T]:
    sites = {}
    for rank, port in zip(range(count), free_ports(), strict=False):
        Path(f"{rank}.key").write_bytes((key := Key.make()).pem)
        Path(f"{rank}.crt").write_bytes(key.certify(str(rank)).pem)
        sites[f"site{rank}"] = {"certificate": f"{rank}.crt", "address": f"127.0.0.1:{port}"}
    Path("study.yaml").write_text(json.dumps({"sites": sites}))
    return fedcons.spawn(lambda: work(Site()), count)


def _take_turns(group: str, model: str, site: Site) -> list[list[list[Cost]]]:
    """Return the costs by form, by turn and by way."""
    return [
        [[site.cost(way, *MODELS[model], options) for way in WAYS] for _ in range(TURNS)]
        for options in (_in_group(group, form) for form in FORMS.values())
    ]


def _ratios(gloo: float, unmasked: float, masked: float) -> list[str]:
    return [f"{ratio:.2f}" for ratio in (masked / unmasked, unmasked / gloo, masked / gloo)]


def _time_rows() -> Iterator[list[object]]:
    for group, model in product(GROUPS, MODELS):
        costs = np.mean(_at_sites(SITES, partial(_take_turns, group, model)), axis=0)
        for form, by_way in zip(FORMS, np.median(costs, axis=1), strict=True):
            seconds, processor_seconds, _ = by_way.T.tolist()
            ratios = zip(_ratios(*seconds), _ratios(*processor_seconds), strict=True)
            yield [group, model, form, 1000 * seconds[0], *(f"{a} ({b})" for a, b in ratios)]


def _low_rank_bytes(site: Site) -> list[list[float]]:
    return [
        [site.cost(way, widths, 1, options).bytes_sent for way in (UNMASKED, MASKED)]
        for options in (_in_group(group, LOW_RANK) for group in GROUPS)
        for widths, _ in MODELS.values()
    ]


def _byte_rows() -> Iterator[list[object]]:
    for count in (SITES, 2 * SITES):
        sent = np.mean(_at_sites(count, _low_rank_bytes), axis=0).tolist()
        for (group, model), (unmasked, masked) in zip(product(GROUPS, MODELS), sent, strict=True):
            size = sum(tensor.nbytes for tensor in mlp(*MODELS[model][0]).parameters())
            of_ddp = 2 * (count - 1) / count * size
            yield [count, group, model, of_ddp / unmasked, of_ddp / masked, unmasked / masked]


def compare() -> None:
    """A step's time, with its processor time in brackets, and the bytes that `lowrank` saves."""
    table(
        "Group | Model | PPCM | ms over gloo | Masked over unmasked | Unmasked over gloo "
        "| Masked over gloo",
        _time_rows(),
    )
    table(
        "Sites | Group | Model | Times fewer bytes than DDP | Masked | Share of the saving kept",
        _byte_rows(),
    )


def _accuracy_row(count: int, form: str, options: Options) -> list[object]:
    task = WideLetter(SETTINGS.data, count, skewed=True)

    def train(site: Site) -> list[list[float]]:
        return [[site.accuracy(way, task, s, options) for s in SEEDS] for way in (GLOO, MASKED)]

    plain, masked = np.array(_at_sites(count, train)[0])
    error = np.std(masked - plain, ddof=1) / np.sqrt(len(SEEDS))
    gap = f"{np.mean(masked - plain):+.2f} ± {error:.2f}"
    return [count, form, f"{plain.mean():.2f}", f"{masked.mean():.2f}", gap]


def accuracy() -> None:
    """The letter task on skewed shards, as a mean over the seeds."""
    cases: list[tuple[int, str, Options]] = [
        (SITES, "Default", {}),
        (SITES, "`lowrank`", LOW_RANK),
        (2 * SITES, "`lowrank`", LOW_RANK),
        (SITES, "`local_steps=4`, `int4`", {"local_steps": 4, "compress": "int4"}),
    ]
    table(
        "Sites | PPCM | Accuracy over gloo | Masked | Gap",
        (_accuracy_row(*case) for case in cases),
    )

"""A training loop with a study's masks and without them, on four hosts. It needs root.

Run as a module, this is one host.
"""

import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import fedcons
from benchmarks.harness import SETTINGS, table
from benchmarks.links import report, run_on_hosts
from benchmarks.tasks import Letter
from fedcons.network.tls.identity import Key
from tests.cli.launching.hosts import address

HOSTS, SEEDS, LR = 4, 5, 0.02
#: PPCM's arguments. `min_agents` comes last: once a site has made an optimizer with it, the site
#: cannot make one without it.
FORMS: dict[str, dict[str, Any]] = {
    "Default": {},
    "all": {"mixing": "all"},
    "all, int8": {"mixing": "all", "compress": "int8"},
    "all, int4": {"mixing": "all", "compress": "int4"},
    "all, min_agents=3": {"mixing": "all", "min_agents": 3},
}


def _train(task: Letter, rank: int, seed: int, options: dict[str, Any]) -> list[float]:
    """Return the accuracy, the bytes that this host sent, the seconds and `masked`."""
    model = task.model(seed)
    optimizer = fedcons.optim.PPCM(task.optimizer(model, LR), model=model, **options)
    scheduler, batches = task.scheduler(optimizer), task.batches(rank, seed)
    optimizer.keep_in_step(scheduler)
    began = time.perf_counter()
    while optimizer.steps < task.steps:
        optimizer.zero_grad()
        task.loss(model, next(batches)).backward()
        optimizer.step()
        scheduler.step()
    optimizer.finish()
    seconds = time.perf_counter() - began
    return [100 * task.score(model), optimizer.bytes_sent, seconds, optimizer.masked]


def _be_host(data: str, folder: str) -> None:
    dist.init_process_group("gloo")
    rank, task = dist.get_rank(), Letter(Path(data), HOSTS, skewed=True)
    for is_study in (False, True):
        if is_study:
            fedcons.join(Path(folder, "study.yaml"), Path(folder, f"{rank}.key"))
        for form, options in FORMS.items():
            for seed in range(SEEDS):
                accuracy, sent, seconds, masked = _train(task, rank, seed, options)
                if masked != is_study:
                    raise SystemExit(f"masked is {masked} for {form}")
                all_sent = torch.tensor(sent)
                dist.all_reduce(all_sent)
                report(is_study, form, accuracy, all_sent.item() / HOSTS / 1e6, seconds)


def compare() -> None:
    """The letter task on skewed shards. Each figure is a mean over the seeds."""
    sites = {}
    for host in range(HOSTS):
        Path(f"{host}.key").write_bytes((key := Key.make()).pem)
        Path(f"{host}.crt").write_bytes(key.certify(str(host)).pem)
        sites[f"site{host}"] = {"certificate": f"{host}.crt", "address": f"{address(host)}:7400"}
    Path("study.yaml").write_text(json.dumps({"sites": sites}))
    runs = run_on_hosts(HOSTS, None, __name__, SETTINGS.data, Path.cwd())

    def means(is_study: bool, form: str) -> list[float]:
        figures = [run[2:] for run in runs if run[:2] == [is_study, form]]
        return [statistics.mean(column) for column in zip(*figures, strict=True)]

    def rows() -> Iterator[list[object]]:
        _, uncompressed, _ = means(False, "Default")
        for form in FORMS:
            (plain, plain_mb, plain_seconds), (masked, mb, seconds) = (
                means(is_study, form) for is_study in (False, True)
            )
            accuracies = [f"{plain:.2f}", f"{masked:.2f}"]
            yield [form, *accuracies, plain_mb, mb, mb / uncompressed, seconds / plain_seconds]

    table(
        "PPCM | Accuracy over gloo | Masked | MB over gloo | Masked | Over the first row's gloo "
        "| Time over gloo's",
        rows(),
    )


if __name__ == "__main__":
    _be_host(*sys.argv[1:])

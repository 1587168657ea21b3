"""`fedcons.compare`: its estimates against real slow links, and the memory of many agents."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median

import psutil
import torch.distributed as dist

import fedcons
from benchmarks.candidates import AGENTS, EVERY, WIDTHS, Candidate, timed_laps
from benchmarks.harness import SETTINGS, table
from benchmarks.links import Link, report, run_on_hosts
from benchmarks.tasks import Letter, mlp
from fedcons.optim import PPCM

LINKS = Link(100), Link(100, delay_ms=20)
SMALL_WIDTHS = (16, 64, 64, 26)
LR, SEED, REPEATS = 4e-3, 1, 3
INT4 = {"local_steps": 8, "compress": "int4"}


@dataclass(frozen=True)
class Case:
    """A method and a model, with enough steps to last for some seconds."""

    candidate: Candidate
    steps: int

    @property
    def method(self) -> object:
        is_ddp = self.candidate.method == "DDP"
        return "ddp" if is_ddp else partial(PPCM, **self.candidate.setting)


CASES = [
    Case(Candidate(method, setting, LR, widths), times * steps)
    for widths, times in ((WIDTHS, 1), (SMALL_WIDTHS, 3))
    for method, setting, steps in (
        ("DDP", {}, 32),
        ("PPCM", {"mixing": "all"}, 32),
        ("PPCM", INT4, 256),
        ("PPCM", {"mixing": "neighbours"}, 32),
    )
]


def _train(task: Letter, widths: tuple[int, ...], steps: int, run) -> None:
    """The loop of the slow-link benchmark, as a user would write it for `compare`."""
    model = mlp(*widths, seed=SEED)
    model, optimizer = run.prepare(model, task.optimizer(model, LR))
    for step, rows in enumerate(islice(task.batches(run.rank, SEED), steps), 1):
        optimizer.zero_grad()
        task.loss(model, rows).backward()
        optimizer.step()
        if step % EVERY == 0:
            run.log(accuracy=task.score(model, slice(run.rank, None, run.size)))


def _estimate(task: Letter, case: Case, link: Link) -> float:
    train = partial(_train, task, case.candidate.widths, case.steps)
    options = {"mbits": link.mbits, "delay_ms": link.delay_ms, "out": tempfile.mkdtemp(dir=".")}
    with contextlib.redirect_stdout(io.StringIO()):
        results = fedcons.compare(train, {"estimated": case.method}, AGENTS, **options)
    return results["estimated"]["estimated_seconds"]


def _time_on_hosts(folder: str) -> None:
    """Time each case by the slow-link benchmark's own loop and clock."""
    dist.init_process_group("gloo")
    task = Letter(Path(folder), AGENTS, skewed=False)
    for case in CASES:
        with contextlib.closing(timed_laps(task, case.candidate, SEED)) as laps:
            report(next(lap.seconds for lap in laps if lap.step == case.steps))
    dist.barrier()


def _rows(task: Letter, link: Link) -> Iterator[list]:
    measured, estimated = [], []
    for _ in range(REPEATS):  # the two take turns, so that a slow spell falls on both
        measured.append([lap for (lap,) in run_on_hosts(AGENTS, link, __name__, SETTINGS.data)])
        estimated.append([_estimate(task, case, link) for case in CASES])
        print(f"Measured {measured[-1]}\nEstimated {estimated[-1]}", file=sys.stderr, flush=True)
    for index, case in enumerate(CASES):
        real, guess = (median(run[index] for run in runs) for runs in (measured, estimated))
        method, setting, widths = (
            case.candidate.method,
            case.candidate.setting,
            case.candidate.widths,
        )
        yield [link, widths, method, setting, case.steps, real, guess, f"{guess / real - 1:+.0%}"]


def against_slow_links() -> None:
    task = Letter(SETTINGS.data, AGENTS, skewed=False)
    rows = [row for link in LINKS for row in _rows(task, link)]
    table("Link | Widths | Method | Setting | Steps | Measured | Estimated | Error", rows)


#: A user's whole script, so that the caller and the server that forks the agents count too.
_MANY_AGENTS = """
import functools, sys, pandas as pd, torch, fedcons
frame = pd.read_csv(sys.argv[1], header=None)
x = torch.tensor(frame.iloc[:, 1:].to_numpy("float32")) / 15
y = torch.tensor(frame[0].map(ord) - ord("A"))

def train(run):
    layers = torch.nn.Linear(16, 64), torch.nn.ReLU(), torch.nn.Linear(64, 64), torch.nn.ReLU()
    model = torch.nn.Sequential(*layers, torch.nn.Linear(64, 26))
    model, optimizer = run.prepare(model, torch.optim.AdamW(model.parameters(), lr=0.01))
    rows = run.shard(y, "label")
    for batch in rows[torch.randint(len(rows), (200, 32))]:
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(model(x[batch]), y[batch])
        loss.backward()
        optimizer.step()
        run.log(loss=loss)

int4 = functools.partial(fedcons.optim.PPCM, local_steps=4, compress="int4")
fedcons.compare(train, {"ddp": "ddp", "ppcm": fedcons.optim.PPCM, "int4": int4}, agents=32)
"""


def _proportional_bytes(root: psutil.Process) -> int:
    """Sum the PSS of a process and all below it, in which a shared page counts once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def many_agents() -> None:
    words = [sys.executable, "-c", _MANY_AGENTS, SETTINGS.data / "letter/letter-recognition.data"]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(words, stdout=sys.stderr) as script:
        while script.poll() is None:
            peak = max(peak, _proportional_bytes(script))
            time.sleep(0.5)
    if script.returncode:
        raise subprocess.CalledProcessError(script.returncode, "the script")
    table("Agents | Peak GB | Seconds", [[32, peak / 1e9, time.perf_counter() - began]])


if __name__ == "__main__":
    _time_on_hosts(*sys.argv[1:])

"""Timing fedcons from the moment that its files have been read, and printing tables."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedcons import notes, spawn
from fedcons.data.prepare import prepare
from fedcons.data.prepared import Shard
from fedcons.network.links import Links
from fedcons.network.opening import open_network
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import load_job
from fedcons.recipe.schema import Recipe
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome, Solver
from fedcons.training.reading import roles_of
from fedcons.training.site import read_site


@dataclass
class Settings:
    """The command line's folders of data and of plots, and the interpreter that has the peers."""

    data: Path = Path()
    plots: Path = Path()
    peers: Path | None = None


SETTINGS = Settings()
PEERS = Path(__file__).parent / "peers"


def heart() -> list[str]:
    return [f"data.files={SETTINGS.data}/heart/processed.*.data", "data.positive=[1,2,3,4]"]


def adult() -> list[str]:
    return [f"data.file={SETTINGS.data}/adult/adult.data", "data.split=sorted:0"]


def _delay_links(seconds: float) -> None:
    post = Links.post

    def delayed(links: Links, what: str, outbox: Any, *rest: Any) -> Any:
        beside_an_exchange = what.startswith("a late sum")
        time.sleep(seconds * bool(outbox.peers and not beside_an_exchange))
        return post(links, what, outbox, *rest)

    Links.post = delayed


def _agent(recipe: Recipe, delay: float, solves: bool) -> Any:
    network = open_network(recipe.topology)
    with notes.muted():
        roles = roles_of(recipe)
        rows, _ = read_site(recipe.data, roles, recipe.seed, network.rank, network.size)
        network.barrier()
        began = time.perf_counter()
        task = ModelTask(network, prepare(network, rows, roles), recipe.model)
    if not solves:
        return task.prepared.shard
    task.fingerprint()
    setting_up = network.max(Purpose.CONTROL, time.perf_counter() - began)[0]
    if delay:
        _delay_links(delay)
    outcome = Solver(task, Method.from_section(recipe.optimizer), recipe.stop).run()
    return outcome, setting_up + outcome.seconds


def ours(words: Sequence[str], agents: int, delay: float = 0) -> tuple[Outcome, float]:
    """The outcome, and the seconds with preparation. `delay` holds up each message of the solve."""
    return spawn(_agent, agents, (load_job(words).recipe, delay, True))[0]


def shards(words: Sequence[str], agents: int) -> list[Shard]:
    return spawn(_agent, agents, (load_job(words).recipe, 0, False))


def peer(*words: object, threads: int = 1) -> dict[str, Any]:
    """What a program prints last, as JSON."""
    quiet = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
    env = os.environ | quiet | {"OMP_NUM_THREADS": str(threads)}
    done = subprocess.run(list(map(str, words)), env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def compare(*words: str) -> tuple[Path, dict[str, Any]]:
    out = Path(tempfile.mkdtemp(dir="."))
    subprocess.run(
        [sys.executable, "-m", "fedcons", "compare", *words, f"out={out}"],
        check=True,
        capture_output=True,
    )
    return out, json.loads((out / "compare.json").read_text())


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def distance(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def table(headings: str, rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time. `headings` are separated by bars."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            small = 0 < abs(value) < 1e-3
            return (
                f"{value:.0e}" if small else f"{value:.3g}" if abs(value) < 999 else f"{value:,.0f}"
            )
        return f"{value:,}" if isinstance(value, int) else str(value)

    print(f"\n| {headings} |\n|{'---|' * (headings.count('|') + 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)

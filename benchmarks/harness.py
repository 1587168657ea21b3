"""Timing fedcons from the moment that its files have been read, and printing tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedcons import spawn
from fedcons.data import notes
from fedcons.data.prepare import Shard, prepare
from fedcons.network.exchange import Network
from fedcons.network.wire import Wire
from fedcons.training.methods import Method
from fedcons.training.recipe import Recipe
from fedcons.training.recipe_file import load_job
from fedcons.training.sites import read_site, roles_of
from fedcons.training.solver import Outcome, Solver
from fedcons.training.task import ModelTask


@dataclass
class Settings:
    data: Path = Path()
    peers: Path | None = None


SETTINGS = Settings()


def heart() -> list[str]:
    return [f"data.files={SETTINGS.data}/heart/processed.*.data", "data.positive=[1,2,3,4]"]


def adult() -> list[str]:
    return [f"data.file={SETTINGS.data}/adult/adult.data", "data.split=sorted:0"]


def _delay_links(seconds: float) -> None:
    transfer = Wire.transfer

    def delayed(wire: Wire, what: str, outbox: Any, *rest: Any) -> None:
        time.sleep(seconds * (outbox is not None))
        transfer(wire, what, outbox, *rest)

    Wire.transfer = delayed


def _agent(recipe: Recipe, delay: float, solves: bool) -> Any:
    network = Network(recipe.topology)
    with notes.muted():
        rows, _ = read_site(recipe, network.rank, network.size)
        network.sum(0)
        began = time.perf_counter()
        task = ModelTask(network, prepare(network, rows, roles_of(recipe)), recipe.model)
    if not solves:
        return task.prepared.shard
    task.fingerprint()
    setting_up = network.max(time.perf_counter() - began)[0]
    if delay:
        _delay_links(delay)
    outcome = Solver(task, Method.of(recipe.optimizer), recipe.stop).run()
    return outcome, setting_up + outcome.seconds


def ours(words: Sequence[str], agents: int, delay: float = 0) -> tuple[Outcome, float]:
    """The outcome, and the seconds with preparation. `delay` holds up each message of the solve."""
    return spawn(_agent, agents, (load_job(words).recipe, delay, True))[0]


def shards(words: Sequence[str], agents: int) -> list[Shard]:
    return spawn(_agent, agents, (load_job(words).recipe, 0, False))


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

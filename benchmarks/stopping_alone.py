"""Published PPCM on the complete graph in NumPy, with the paper's way of counting and with ours."""

import math

import numpy as np

from benchmarks.harness import table
from benchmarks.papers import LEAST_SQUARES
from fedcons.optim.exact.methods.ppcm import ETA, TAU


def _mean_steps(agents: int, seed: int, alone: bool) -> float:
    """If `alone`, an agent stops by its own residual, and the rest go on with its last values."""
    drawn = np.random.default_rng(seed).standard_normal((6300, 401))
    grams = np.array([part.T @ part for part in np.array_split(drawn, agents)])
    hessians, targets = grams[:, :-1, :-1], grams[:, :-1, -1]
    laplacian = (agents * np.eye(agents) - 1) * math.sqrt(TAU / (1 + TAU)) / (2 * agents - 2)
    x, predictor, lam = np.zeros((3, agents, 400))
    r, stopped = np.ones((agents, 1)), np.zeros((agents, 1))

    def times(v: np.ndarray) -> np.ndarray:
        return (hessians @ v[:, :, None])[:, :, 0]

    def largest(v: np.ndarray, order: float = np.inf) -> np.ndarray:
        return np.linalg.norm(v, order, axis=1, keepdims=True)

    for step in range(1, 1000):
        live, force = stopped == 0, times(x) - targets - laplacian @ lam
        bend = math.sqrt(1 + TAU) * largest(times(force), 2) / largest(force, 2)
        r = np.where(bend > ETA * r, 1.5 * np.maximum(r, bend), r)
        predictor = np.where(live, x - force / r, predictor)
        change = -(ETA**2) * r * live * (laplacian @ predictor)
        lam = lam + change
        x = x - live * (times(predictor) - targets - laplacian @ lam) / r
        ready = np.maximum(r**0.5 * largest(x - predictor), largest(change) / ETA / r**0.5) < 1e-3
        stopped[live & (ready if alone else ready.all())] = step
        if stopped.all():
            return stopped.mean()
        r = np.where(bend <= 0.5 * r, bend / 0.7, r)
    return math.inf


def count() -> None:
    sizes, rows = range(2, 11), [["Paper", *LEAST_SQUARES["complete"][0]]]
    for name, alone in (("Stopping one by one", True), ("Stopping together", False)):
        medians = (np.median([_mean_steps(n, seed, alone) for seed in range(9)]) for n in sizes)
        rows.append([name, *map(round, medians)])
    table(" | ".join(["Agents", *map(str, sizes)]), rows)

"""Data that needs no file: scikit-learn's small data sets, and the papers' generators."""

from dataclasses import dataclass

import numpy as np

from fedcons.data.formats.frame import read_frame
from fedcons.data.table import Arrays, Reading, Rows, arrays_of
from fedcons.errors import InputError

#: The Gaussian rows are drawn in blocks of this many, each from a seed of its own.
_BLOCK_ROWS = 50


def load_dataset(
    name: str, rows: int | None, features: int | None, seed: int, reading: Reading
) -> Rows:
    """Load one of scikit-learn's data sets. Only "make_classification" takes a size and a seed."""
    from sklearn import datasets

    if name != "make_classification":
        load = getattr(datasets, f"load_{name}")
        return read_frame(load(as_frame=True).frame, name, reading)
    rows = rows or 5000
    features = features or 25
    if features < 4:
        raise InputError("make_classification needs data.features of at least 4")
    x, y = datasets.make_classification(rows, features, random_state=seed)
    return arrays_of(name, x, y=y)


def gaussian_shard(rows: int, features: int, seed: int, agent: int, agents: int) -> Arrays:
    """Draw one agent's share of a standard normal matrix and target.

    An agent draws only the blocks that overlap its share, and the pooled rows are the same for
    any number of agents.
    """
    start = rows * agent // agents
    end = rows * (agent + 1) // agents
    x = np.empty((end - start, features))
    y = np.empty(end - start)
    for block_start in range(start - start % _BLOCK_ROWS, end, _BLOCK_ROWS):
        rng = np.random.default_rng([seed, block_start])
        block = rng.standard_normal((_BLOCK_ROWS, features + 1))
        overlap_start = max(start, block_start)
        overlap_end = min(end, block_start + _BLOCK_ROWS)
        in_block = slice(overlap_start - block_start, overlap_end - block_start)
        in_shard = slice(overlap_start - start, overlap_end - start)
        x[in_shard] = block[in_block, :-1]
        y[in_shard] = block[in_block, -1]
    return arrays_of("gaussian", x, y=y)


@dataclass
class CoupledPart:
    """One agent's part of the DPMM paper's examples, over three variables x in [low, high].

    The first minimises log(1 + exp(a·x)) + l1 |x|₁ with Σ (A x − b) = 0 and b = 0. The second
    minimises ½|C x − d|² + l1 |x|₁ with Σ (A x − b) = 0 and Σ (log(1 + exp(a·x)) − f) ≤ 0.
    The sums are over the agents.
    """

    a: np.ndarray
    A: np.ndarray
    b: np.ndarray
    C: np.ndarray
    d: np.ndarray
    f: float
    low: np.ndarray
    high: np.ndarray
    l1: float


def coupled_part(name: str, seed: int, agent: int, agents: int) -> CoupledPart:
    """Draw one agent's part: of the second example for "coupled_lasso", or else of the first."""
    rng = np.random.default_rng([seed, agent])
    a, d = rng.standard_normal((2, 3))
    A, root = rng.standard_normal((2, 3, 3))
    low = -rng.uniform(0.5, 1.5, 3)
    high = rng.uniform(0.5, 1.5, 3)
    feasible = rng.uniform(low, high)  # b and f are chosen so that this meets every constraint
    return CoupledPart(
        a=a,
        A=A,
        b=A @ feasible if name == "coupled_lasso" else np.zeros(3),
        C=root @ root.T / 3 + 0.5 * np.eye(3),  # positive definite
        d=d,
        f=float(np.logaddexp(0, a @ feasible)) + 0.01,
        low=low,
        high=high,
        l1=(agent + 1) / agents**2,
    )

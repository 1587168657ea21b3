"""Dividing one table among agents, for experiments."""

import numpy as np

from fedcons.data.cells import Kind, read_levels, read_numbers
from fedcons.data.spelling import in_order
from fedcons.data.table import Arrays, Rows, Table
from fedcons.errors import InputError

#: Of the Dirichlet distribution that shares out each class. Smaller is less even.
_CONCENTRATION = 0.5


def _ranks(table: Table, name: str) -> np.ndarray:
    """Each row's place among the column's different values, with missing values last."""
    numbers = read_numbers(table, name)
    if numbers.kind == Kind.NUMBER and not len(numbers.words):
        return np.unique(numbers.values, return_inverse=True)[1]
    levels = read_levels(table, name)
    order = {spelling: at for at, spelling in enumerate(in_order(levels.spellings))}
    return levels.mapped((order[spelling] for spelling in levels.spellings), len(order))


def _column_ranks(rows: Rows, split: str) -> np.ndarray:
    name = split.partition(":")[2]
    position = int(name) if name.removeprefix("-").isdecimal() else None
    if isinstance(rows, Table):
        return _ranks(rows, rows.name_of(name if position is None else position, "data.split"))
    if position is None or not 0 <= position < rows.features.shape[1]:
        raise InputError(f"{rows.source} has no column '{name}', which data.split names")
    column = rows.features[:, [position]]
    dense = column if isinstance(column, np.ndarray) else column.toarray()
    return np.unique(dense.ravel(), return_inverse=True)[1]


def count_groups(rows: Rows, split: str) -> int:
    return int(_column_ranks(rows, split).max(initial=0)) + 1


def _dirichlet(labels: np.ndarray, agents: int, rng: np.random.Generator) -> list[np.ndarray]:
    if labels.max() >= 100:  # a continuous target: its deciles serve as classes
        labels = 10 * labels // (labels.max() + 1)
    owners = np.zeros(len(labels), dtype=int)
    for label in np.unique(labels):
        shares = rng.dirichlet(np.full(agents, _CONCENTRATION))
        owners[labels == label] = rng.choice(agents, (labels == label).sum(), p=shares)
    owners[rng.choice(len(labels), agents, replace=False)] = np.arange(agents)  # none is empty
    return [np.flatnonzero(owners == agent) for agent in range(agents)]


def divide(rows: Rows, target: str, split: str, agents: int, seed: int) -> list[np.ndarray]:
    """The rows of each agent."""
    if len(rows) < agents:
        raise InputError(f"{rows.source} has {len(rows)} rows, too few for {agents} agents")
    rng = np.random.default_rng(seed)
    if split == "iid":
        return [np.sort(part) for part in np.array_split(rng.permutation(len(rows)), agents)]
    if split == "blocks":
        return np.array_split(np.arange(len(rows)), agents)
    if split in ("label", "dirichlet"):
        ranks = _ranks(rows.extras if isinstance(rows, Arrays) else rows, target)
    else:
        ranks = _column_ranks(rows, split)
    if split == "dirichlet":
        return _dirichlet(ranks, agents, rng)
    if not split.startswith("by:"):
        return np.array_split(np.argsort(ranks, kind="stable"), agents)
    if ranks.max() + 1 != agents:
        raise InputError(
            f"data.split={split} makes {ranks.max() + 1} agents, but there are {agents}"
        )
    return [np.flatnonzero(ranks == agent) for agent in range(agents)]

"""Dividing rows: one table among agents as `data.split` says, and a site's rows among folds."""

import numpy as np

from fedcons.data.cells import Kind, read_levels, read_numbers
from fedcons.data.rows import target_table
from fedcons.data.spelling import in_order
from fedcons.data.table import Rows, Table
from fedcons.errors import InputError

#: The splits that need only the number of rows, and those that need each row's label.
SPLITS_BY_POSITION = ("iid", "blocks")
SPLITS_BY_LABEL = ("label", "dirichlet")
#: The parameter of the Dirichlet distribution that shares out each class. Smaller is less even.
_CONCENTRATION = 0.5
#: A target with more different values than this is taken to be continuous.
_MAX_CLASSES = 100


def divide(rows: Rows, target: str, split: str, agents: int, seed: int) -> list[np.ndarray]:
    """Return the positions of each agent's rows. Every agent works out the same division."""
    if len(rows) < agents:
        raise InputError(f"{rows.source} has {len(rows)} rows, too few for {agents} agents")
    if split in SPLITS_BY_POSITION:
        return divide_by_position(len(rows), split, agents, seed)
    if split in SPLITS_BY_LABEL:
        return divide_by_label(_ranks(target_table(rows), target), split, agents, seed)

    ranks = _ranks_in_split_column(rows, split)
    if not split.startswith("by:"):
        return _sorted_blocks(ranks, agents)
    groups = ranks.max() + 1
    if groups != agents:
        raise InputError(f"data.split={split} makes {groups} agents, but there are {agents}")
    return [np.flatnonzero(ranks == agent) for agent in range(agents)]


def divide_by_position(rows: int, split: str, agents: int, seed: int) -> list[np.ndarray]:
    """Divide so many rows by one of `SPLITS_BY_POSITION`."""
    if split == "blocks":
        return np.array_split(np.arange(rows), agents)
    shuffled = np.random.default_rng(seed).permutation(rows)
    return [np.sort(part) for part in np.array_split(shuffled, agents)]


def divide_by_label(labels: np.ndarray, split: str, agents: int, seed: int) -> list[np.ndarray]:
    """Divide rows by one of `SPLITS_BY_LABEL`. Each row has a label, of any kind that sorts."""
    ranks = _ranks_of_values(labels)
    if split == "label":
        return _sorted_blocks(ranks, agents)
    return _dirichlet(ranks, agents, np.random.default_rng(seed))


def assign_folds(folds: int | str, rows: int, agent: int, agents: int) -> tuple[int, np.ndarray]:
    """Return the number of folds that `cv.folds` makes, and the fold of each of an agent's rows."""
    if isinstance(folds, str):  # "sites" is the only word that it may be
        return agents, np.full(rows, agent)
    return folds, np.arange(rows) % folds


def count_groups(rows: Rows, split: str) -> int:
    """Count the agents that a split such as "by:ward" makes: one for each value of its column."""
    return int(_ranks_in_split_column(rows, split).max(initial=0)) + 1


def _ranks_of_values(values: np.ndarray) -> np.ndarray:
    _, ranks = np.unique(values, return_inverse=True)
    return ranks


def _ranks(table: Table, name: str) -> np.ndarray:
    """Return each row's place among the column's different values, with missing values last."""
    numbers = read_numbers(table, name)
    if numbers.kind == Kind.NUMBER and not len(numbers.words):
        return _ranks_of_values(numbers.values)
    levels = read_levels(table, name)
    rank_of = {spelling: rank for rank, spelling in enumerate(in_order(levels.spellings))}
    return levels.per_row((rank_of[spelling] for spelling in levels.spellings), len(rank_of))


def _ranks_in_split_column(rows: Rows, split: str) -> np.ndarray:
    """Rank the rows by the column whose name or position follows the colon in `split`."""
    _, _, name = split.partition(":")
    position = int(name) if name.removeprefix("-").isdecimal() else None
    if isinstance(rows, Table):
        wanted = name if position is None else position
        return _ranks(rows, rows.name_of(wanted, "data.split"))
    if position is None or not 0 <= position < rows.features.shape[1]:
        raise InputError(f"{rows.source} has no column '{name}', which data.split names")
    column = rows.features[:, [position]]
    dense = column if isinstance(column, np.ndarray) else column.toarray()
    return _ranks_of_values(dense.ravel())


def _sorted_blocks(ranks: np.ndarray, agents: int) -> list[np.ndarray]:
    return np.array_split(np.argsort(ranks, kind="stable"), agents)


def _dirichlet(labels: np.ndarray, agents: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Share out each class in proportions of its own, so that the agents' mixes differ."""
    classes = labels.max() + 1
    if classes > _MAX_CLASSES:  # its deciles serve as classes
        labels = 10 * labels // classes
    owners = np.zeros(len(labels), dtype=int)
    for label in np.unique(labels):
        in_class = labels == label
        shares = rng.dirichlet(np.full(agents, _CONCENTRATION))
        owners[in_class] = rng.choice(agents, in_class.sum(), p=shares)
    # Each agent is then given one row at random, so that none is empty.
    owners[rng.choice(len(labels), agents, replace=False)] = np.arange(agents)
    return [np.flatnonzero(owners == agent) for agent in range(agents)]

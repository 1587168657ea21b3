"""The one table that an experiment divides, and how many agents a recipe means. Needs no torch."""

from fedcons.data.datasets import load_dataset
from fedcons.data.read import read_file
from fedcons.data.split import count_groups
from fedcons.data.table import Reading, Rows
from fedcons.errors import InputError
from fedcons.network.spawn import MAX_AGENTS
from fedcons.training.recipe import Data, Recipe


def reading_of(data: Data) -> Reading:
    named = (data.target, data.sample_weight, *data.drop, *data.categorical)
    names = tuple(name for name in named if isinstance(name, str))
    return Reading(data.encoding, data.header, data.decimal, names)


def read_whole(recipe: Recipe) -> Rows:
    data = recipe.data
    if data.file:
        return read_file(data.file, reading_of(data))
    assert data.dataset is not None
    return load_dataset(data.dataset, data.rows, data.features, recipe.seed)


def agents_by_value(recipe: Recipe) -> int:
    """For `data.split=by:<column>`."""
    count = count_groups(read_whole(recipe), recipe.data.split)
    if count > MAX_AGENTS:
        raise InputError(
            f"data.split={recipe.data.split} makes {count:,} agents, over the limit of "
            f"{MAX_AGENTS:,}; use sorted:<column>"
        )
    return count

"""A formula's left side, such as log(y) or I(bmi > 30), applied to the target's column."""

import numpy as np
import pandas as pd

from fedcons.data.cells import read_levels, require_numbers
from fedcons.data.formula.factors import Evaluator, Moments, Value, Watcher
from fedcons.data.formula.syntax import formula_error
from fedcons.data.spelling import Matcher
from fedcons.data.table import Table

#: The position of a level that this site has no row of. No row has it, not even a missing one.
_ABSENT = -2


def transform_target(
    response: str, table: Table, name: str, watcher: Watcher | None = None
) -> np.ndarray:
    """Return the left side's value in each row. `name` is the table's own for the target."""

    def the_target(column: str, as_levels: bool) -> Value:
        if not as_levels:
            return require_numbers(table, name, f"{response} needs a numeric target")
        levels = read_levels(table, name, labels=True)
        return pd.Categorical.from_codes(levels.codes, levels.spellings)

    def own_level(column: str, level: object) -> int:
        position = find_own_level(table, name, level)
        return _ABSENT if position is None else position

    def no_moments(code: str, values: np.ndarray) -> Moments:
        raise ValueError("`parse` lets no left side be centred or scaled")

    values = Evaluator(the_target, own_level, no_moments, watcher).evaluate(response)
    if not isinstance(values, np.ndarray) or values.shape != (len(table),):
        raise formula_error("the left side must make one column of numbers")
    return np.asarray(values, dtype=float)


def find_own_level(table: Table, name: str, level: object) -> int | None:
    """Return a level's position among this site's spellings of the target, if it has it."""
    levels = read_levels(table, name, labels=True)
    codes = {code: label for label, code in levels.file_codes.items()}
    return Matcher(levels.spellings, truths=True, codes=codes).find(str(level).removesuffix("."))

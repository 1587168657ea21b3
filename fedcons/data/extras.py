"""The columns that are neither the target nor features: weights, times, exposures and offsets.

Each is known by the recipe's key that names it, such as "data.sample_weight".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fedcons.data.cells import require_numbers
from fedcons.data.roles import Name
from fedcons.data.table import Table, first_true


@dataclass(frozen=True)
class _Rule:
    """Which values an extra column may hold, and what an error says of any other."""

    allows: Callable[[np.ndarray], np.ndarray]
    fault: str


_RULES = {
    "data.sample_weight": _Rule(lambda values: values >= 0, "is no weight; give 0 or more"),
    "data.time": _Rule(lambda values: values >= 0, "is no follow-up time; give 0 or more"),
    "model.exposure": _Rule(lambda values: values > 0, "is no exposure; give more than 0"),
    "model.offset": _Rule(np.isfinite, "is no offset; give a number"),
}


def rows_lacking_extras(table: Table, wanted: Mapping[str, Name]) -> np.ndarray:
    """Return, for each row, whether any of the wanted columns is missing in it."""
    lacking = np.zeros(len(table), dtype=bool)
    for option, given in wanted.items():
        name = table.name_of(given, option)
        lacking |= np.isnan(require_numbers(table, name, "correct it"))
    return lacking


def read_extras(table: Table, wanted: Mapping[str, Name]) -> dict[str, np.ndarray]:
    """Return the wanted columns' values, by key. A missing or impossible value is refused."""
    extras = {}
    for option, given in wanted.items():
        name = table.name_of(given, option)
        rule = _RULES[option]
        values = require_numbers(table, name, "correct it")
        refused = ~rule.allows(values)
        if refused.any():
            row = first_true(refused)
            fault = rule.fault
            if np.isnan(values[row]):
                fault += ", or set data.missing=drop"
            raise table.refuse(name, row, fault)
        extras[option] = values
    return extras


def offset_of(extras: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Return what is added to each row's score: its offset and the log of its exposure, if any."""
    exposure = extras.get("model.exposure")
    offset = extras.get("model.offset")
    if exposure is None:
        return offset
    if offset is None:
        return np.log(exposure)
    return np.log(exposure) + offset

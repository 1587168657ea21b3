"""What a column's cells mean. Nothing here is exchanged with other sites.

`numbers.py` reads a column as numbers, and says whether it looks like truth values, dates or text
instead. `levels.py` reads a column as categories, and `labels.py` judges its value labels. The
sites decide together which reading is used.
"""

from fedcons.data.cells.levels import (
    WORDLIKE,
    Levels,
    count_codes,
    count_levels,
    read_levels,
    warn_of_unlisted_missing,
)
from fedcons.data.cells.numbers import LARGEST, Doubt, Kind, Numbers, read_numbers, require_numbers

__all__ = [
    "LARGEST",
    "WORDLIKE",
    "Doubt",
    "Kind",
    "Levels",
    "Numbers",
    "count_codes",
    "count_levels",
    "read_levels",
    "read_numbers",
    "require_numbers",
    "warn_of_unlisted_missing",
]

"""What a site of a study asks before it takes part."""

import math
from dataclasses import dataclass

from fedcons.data.table import Rows, Table
from fedcons.errors import InputError


@dataclass
class Limits:
    """The recipe's `site` keys of the same names. The defaults ask nothing."""

    min_rows: int = 0
    #: A level, a class or a unit is named to other sites only if this many rows have it.
    min_count: int = 1
    max_terms_per_row: float = math.inf
    #: The only columns that may be used, by name or by position. None is all.
    columns: list[str | int] | None = None

    def require(self, rows: int, terms: int = 0) -> None:
        """Refuse to go on with too few rows. The other sites hear the key, and not the count."""
        nonzero_rows = max(rows, 1e-9)  # an infinite limit times 0 would be NaN
        if rows < self.min_rows:
            fault = f"has fewer rows than its site.min_rows={self.min_rows}, and takes no part"
        elif terms > self.max_terms_per_row * nonzero_rows:
            fault = (
                f"has too few rows for {terms:,} terms under its "
                f"site.max_terms_per_row={self.max_terms_per_row:g}, and takes no part"
            )
        else:
            return
        raise InputError(f"this site, with {rows:,} row(s), {fault}", public=f"this site {fault}")

    def withhold_columns(self, rows: Rows, is_test_file: bool) -> None:
        """Put the columns that are not listed out of reach. A test file may lack listed ones."""
        if self.columns is None:
            return
        if not isinstance(rows, Table):
            raise InputError(f"site.columns is for tables, and {rows.source} has no column names")
        if is_test_file:
            allowed = rows.present(self.columns)
        else:
            allowed = {rows.name_of(column, "site.columns") for column in self.columns}
        rows.withheld = rows.columns.keys() - allowed

"""Saying what a model makes of the gaps and the unknown levels in rows that it is to predict."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from fedcons import notes
from fedcons.data.rows import rows_with_missing_numbers
from fedcons.data.schema import Schema, unknown_levels_warning
from fedcons.data.spelling import quote
from fedcons.data.table import Arrays, Rows, first_true
from fedcons.errors import InputError

_REFUSED = "is missing, and the model was trained with data.missing=refuse; fill it in"


def check_new_rows(schema: Schema, rows: Rows, refuses_missing: bool = False) -> None:
    """Warn of each column in which numbers will be filled in, or whose levels are unknown.

    With `refuses_missing`, a missing cell is an error.
    """
    if isinstance(rows, Arrays):
        lacking = rows_with_missing_numbers(rows)
        if lacking.any() and refuses_missing:
            raise InputError(f"{rows.extras.place_of(first_true(lacking))}: a value {_REFUSED}")
        if lacking.any():
            notes.own(f"{lacking.sum():,} row(s) lack a value, which is filled in with the mean")
        return

    inputs = schema.inputs
    for column, name in zip(inputs.columns, inputs.names_in(rows), strict=True):
        lacking = column.rows_lacking(rows, name)
        if lacking.any() and refuses_missing:
            place = f"{rows.place_of(first_true(lacking))}, column {quote(name)}"
            raise InputError(f"{place}: a value {_REFUSED}")
        if column.levels is None and lacking.any():
            filling = "which is filled in with its mean in training"
            notes.own(f"{lacking.sum():,} row(s) lack {quote(column.name)}, {filling}", column.name)
        # A formula warns by itself, since only it knows what an unknown level counts as.
        if column.levels is not None and schema.design is None:
            unknown = int(np.count_nonzero(column.read_positions(rows, name) < 0))
            if unknown:
                warning = unknown_levels_warning(unknown, column.name, "none of its levels")
                notes.own(warning, column.name)


@contextlib.contextmanager
def as_python_warnings(stacklevel: int) -> Iterator[None]:
    """Issue the warnings that are given inside. `stacklevel` counts from the `with` statement."""
    messages: list[str] = []
    with notes.heard_by(lambda note, own: messages.append(note.message)):
        yield
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel + 2)  # past this and contextlib's frame
